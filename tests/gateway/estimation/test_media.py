import base64
import io
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.dialects.media import Medium, read_medium
from gateway.estimation.media import MediaTokens
from tests.support.gateway import chat

SCREEN, ICON, PHOTO = (Medium("image", pixels) for pixels in (1920 * 1080, 300 * 300, 4000 * 3000))


def encoded(data):
    return base64.b64encode(data).decode()


def png(width, height):
    head = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + struct.pack(">II", width, height)
    return {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{encoded(head)}"}}


@pytest.mark.parametrize(
    ("form", "options"),
    [
        *(("PNG", {}), ("GIF", {}), ("JPEG", {}), ("WEBP", {}), ("WEBP", {"lossless": True})),
        ("JPEG", {"progressive": True, "icc_profile": bytes(100_000)}),
        ("WEBP", {"exif": b"Exif\0\0II"}),
    ],
)
def test_the_dimensions_are_read_in_every_format_and_api(form, options):
    image = pytest.importorskip("PIL.Image")
    image.new("RGB", (641, 479)).save(file := io.BytesIO(), form, **options)
    data = encoded(file.getvalue())
    for part in (
        {"type": "image_url", "image_url": {"url": f"data:image/x;base64,{data}"}},
        {"type": "input_image", "image_url": f"data:image/x;base64,{data}", "detail": "auto"},
        {"type": "image", "source": {"type": "base64", "media_type": "image/x", "data": data}},
    ):
        assert read_medium(part, part["type"]) == Medium("image", 641 * 479)


@given(st.sampled_from([b"\x89PNG", b"GIF8", b"\xff\xd8", b"RIFF0000WEBPVP8"]), st.binary())
def test_a_damaged_image_still_gets_a_sane_size(start, rest):
    (tokens,), _ = MediaTokens().estimate([read_medium({"data": encoded(start + rest)}, "image")])
    assert 0 < tokens <= 16_384


@pytest.mark.parametrize(
    "real",
    [lambda pixels: 256, lambda pixels: pixels // 784, lambda pixels: min(pixels // 750, 1600)],
    ids=["fixed", "patches", "capped"],
)
def test_each_models_rule_is_learned_even_from_prompts_with_several_images(real):
    media = MediaTokens()
    for prompt in [[SCREEN], [SCREEN, ICON, ICON], [PHOTO, SCREEN], [ICON]] * 4:
        media.learn(media.estimate(prompt)[1], sum(real(each.pixels) for each in prompt))
    expected = [real(each.pixels) for each in (SCREEN, ICON, PHOTO)]
    assert media.estimate([SCREEN, ICON, PHOTO])[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("part", "first"),
    [(png(1920, 1080), 2025), ({"type": "image_url", "image_url": {"url": "https://a/b,c"}}, 768)],
)
async def test_the_gateway_starts_from_the_dimensions_and_follows_the_usage(rig, part, first):
    usage = {"prompt_tokens": 1502, "completion_tokens": 1}
    answer = {"choices": [{"finish_reason": "stop"}], "usage": usage}
    _, gateway = await rig.pair(lambda call: call.reply(200, answer))
    body = chat([{"type": "text", "text": "describe this"}, part])
    counts = [(await gateway.post(body)).headers["x-sortedf-prompt-tokens"] for _ in range(2)]
    assert list(map(int, counts)) == pytest.approx([2 + first, 1502], abs=1)
