"""A model's name that works on an engine works through the gateway."""

import asyncio

import pytest

from tests.support.engine import Call
from tests.support.gateway import chat

NO_PROBES = {"probe_interval_s": 3600}


@pytest.mark.parametrize("kind", ["sglang", "tgi", "llamacpp", "generic"])
async def test_an_engine_that_takes_any_name_gets_it_unless_there_are_other_models(rig, kind):
    engine, alone = await rig.pair(Call.finish, kind=kind, kv_budget=5000)
    assert (await alone.post(chat(model="default"))).status == 200
    other = await rig.engine(kind=kind, models=["other"])
    both = await rig.gateway([engine, other], kv_budget=5000)
    assert (await both.post(chat(model="default"))).code == "model_not_found"


async def test_sglangs_name_for_an_adapter_leads_to_the_engine_that_has_it(rig):
    listed = ["base"], ["base", "sql"], ["other"]
    engines = [await rig.engine(Call.finish, kind="sglang", models=each) for each in listed]
    gateway = await rig.gateway(engines)
    await asyncio.gather(*(gateway.post(chat(model="base:sql")) for _ in range(6)))
    assert (await gateway.post(chat(model="other:unlisted"))).status == 200
    assert [len(each.calls) for each in engines] == [0, 6, 1]


async def test_an_adapter_is_found_as_soon_as_it_is_loaded(rig):
    engine, gateway = await rig.pair(timeouts=NO_PROBES)
    fleet = gateway.service.fleet
    assert await fleet.find_model("new") is None
    engine.models = [*engine.models, "new"]
    assert await fleet.find_model("new") == "new"


async def loading_on_demand(rig):
    """A gateway whose engine loads any adapter that a request names, unless it is broken."""

    def load(call):
        if call.json["model"].startswith("broken"):
            return call.reset()
        engine.models = [*engine.models, call.json["model"]]
        return 200, {"count": 1}

    engine, gateway = await rig.pair(timeouts=NO_PROBES)
    engine.pages["/tokenize"] = load
    return gateway


async def test_an_adapter_that_the_engine_loads_on_demand_is_found(rig):
    gateway = await loading_on_demand(rig)
    assert await gateway.service.fleet.find_model("new") == "new"


async def test_a_burst_of_wrong_names_costs_the_engine_two_listings(rig):
    engine, gateway = await rig.pair(timeouts=NO_PROBES)
    before = engine.asked("/v1/models")
    await asyncio.gather(*(gateway.service.fleet.find_model(f"x{each}") for each in range(100)))
    assert engine.asked("/v1/models") - before == 2


async def test_an_adapter_that_one_engine_has_unloaded_is_left_to_the_other(rig):
    first, second = [await rig.engine(models=["base", "sql"]) for _ in range(2)]
    gateway = await rig.gateway([first, second], timeouts=NO_PROBES)
    fleet = gateway.service.fleet
    assert not await fleet.lost_model(gateway.view_of(first), "sql")
    first.models = ["base"]
    assert await fleet.lost_model(gateway.view_of(first), "sql")
    assert fleet.by_model["sql"] == [gateway.view_of(second)]


async def test_first_requests_for_several_on_demand_adapters_at_once_all_find_theirs(rig):
    gateway = await loading_on_demand(rig)
    names = [f"adapter-{number}" for number in range(40)]
    assert await asyncio.gather(*map(gateway.service.fleet.find_model, names)) == names


async def test_an_adapter_that_fails_to_load_does_not_cost_others_theirs(rig):
    gateway = await loading_on_demand(rig)
    # The first name has a listing to itself, and the rest share the next one.
    names = ["first", "broken", *(f"adapter-{number}" for number in range(40))]
    found = await asyncio.gather(*map(gateway.service.fleet.find_model, names))
    assert found == ["first", None, *names[2:]]


async def test_an_engine_that_answers_no_load_is_not_asked_for_every_name(rig):
    engine, gateway = await rig.pair(timeouts=NO_PROBES)
    engine.pages["/tokenize"] = Call.reset
    await asyncio.gather(*(gateway.service.fleet.find_model(f"x{each}") for each in range(200)))
    assert 0 < engine.asked("/tokenize") < 50


async def test_a_client_that_hangs_up_during_a_listing_does_not_cost_others_theirs(rig):
    engine, gateway = await rig.pair(timeouts=NO_PROBES)
    fleet = gateway.service.fleet
    first, leaving, last = (asyncio.create_task(fleet.find_model(name)) for name in "abc")
    await first
    engine.models = [*engine.models, "c"]
    await asyncio.sleep(0)  # The next listing has begun.
    leaving.cancel()
    assert await last == "c"
