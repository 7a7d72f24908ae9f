"""A new API takes one class, and one entry in the list."""

from gateway.dialects import DIALECTS
from gateway.dialects.dialect import Dialect
from gateway.dialects.fields import BadRequest, read_count


class Toy(Dialect):
    route = "/toy"
    input_fields = ("question",)

    def read_input(self, prompt, body):
        if not isinstance(question := body.get("question"), str):
            raise BadRequest("Ask something.")
        prompt.pieces = prompt.texts = [question]
        prompt.max_tokens = read_count(body, "at_most")

    def read_output(self, summary, document):
        summary.note_tokens(None, document.get("words"))
        return "answer" in document

    def error_body(self, error):
        return {"sorry": error.message}


async def test_it_is_counted_scheduled_read_and_refused_in_its_own_form(rig, monkeypatch):
    monkeypatch.setitem(DIALECTS, Toy.route, Toy())
    _, gateway = await rig.pair(lambda call: call.reply(200, {"answer": "a b", "words": 2}))
    answer = await gateway.post({"question": "one two three", "at_most": 5}, "/toy")
    assert (answer.json["answer"], answer.headers["x-sortedf-prompt-tokens"]) == ("a b", "3")
    assert gateway.records[0].output_tokens == 2
    assert (await gateway.post({}, "/toy")).json == {"sorry": "Ask something."}
