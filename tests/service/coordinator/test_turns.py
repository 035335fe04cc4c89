import asyncio

from service.coordinator.turns import AT_ONCE, TURN_S, Turns


async def taken(turns):
    """Every turn is held, and one more device waits."""
    never = asyncio.get_running_loop().time() + 3600
    for number in range(AT_ONCE):
        await turns.take(str(number), never)
    waiting = asyncio.create_task(turns.take("last", never))
    await asyncio.sleep(0)
    assert not waiting.done()
    return waiting


def test_while_updates_wait_only_a_device_that_is_back_frees_a_turn():
    async def run():
        turns = Turns(lambda: True)
        waiting = await taken(turns)
        await asyncio.sleep(2 * TURN_S)
        turns.end("stranger")
        await asyncio.sleep(0)
        assert not waiting.done()
        turns.end("0")
        await asyncio.wait_for(waiting, 60)

    asyncio.run(run())


def test_devices_that_train_hold_nobody_up():
    async def run():
        await asyncio.wait_for(await taken(Turns(lambda: False)), 60)

    asyncio.run(run())


def test_a_task_is_not_held_past_its_polls_end():
    async def run():
        turns = Turns(lambda: True)
        waiting = await taken(turns)
        await asyncio.wait_for(turns.take("impatient", asyncio.get_running_loop().time()), 60)
        assert not waiting.done()

    asyncio.run(run())
