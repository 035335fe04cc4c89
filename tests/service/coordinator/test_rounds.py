import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa

from service.coordinator import access, advance, updates, work
from service.coordinator.children import Overtaken
from service.coordinator.runs import cancel_run
from service.store import tables
from service.store.database import Database
from tests.service.coordinator.site import Site
from tests.service.reports import scores, update
from trainer.errors import InputError


def refused(code, action, *args, **options):
    with pytest.raises(InputError) as refusal:
        action(*args, **options)
    return refusal.value.code == code


def test_a_run_waits_for_enough_fitting_devices_and_says_so(site):
    site.start("ab", min_devices=3, devices=list("abce"))
    site.ask("c", array="ula:4")
    site.ask("d")
    work.mark_gone(site.database, "b")
    site.advance()
    assert site.run.status == "waiting"
    assert site.run.reason.startswith("Waiting for 3 listed devices with the array ula:8; 1 online. 2 more")
    site.asked("be")
    site.advance()
    assert (site.run.status, site.run.reason, site.asked("abde")) == ("running", None, "abe")


def test_a_round_closes_on_the_weighted_mean_and_counts_each_update_once(site):
    site.start("ab")
    receipt = site.post(
        "a", 1, 1, n_captures=300, loss=1, scores=scores(1, n_captures=30), covered_deg=[(0, 10)]
    )
    assert site.post("a", 1, 50, n_captures=7) == receipt
    site.advance()
    assert site.rounds == []
    site.post("b", 1, 5, n_captures=100, loss=3, scores=scores(3, n_captures=10))
    site.advance()
    assert site.post("a", 1, 50) == receipt
    assert site.weight == (300 * 1 + 100 * 5) / 400
    (closed,) = site.rounds
    assert (closed.n_devices, closed.n_captures, closed.loss) == (2, 400, 1.5)
    assert (closed.mean_error_deg, closed.msae) == pytest.approx((1.5, 3))
    assert (site.device("a").n_captures, site.device("a").covered_deg) == (300, [[0, 10]])
    with site.database.read() as connection:
        assert connection.execute(tables.updates.select()).all() == []


def test_updates_that_share_a_commit_are_judged_one_by_one(site):
    site.start("abc")
    _, task = updates.find_task(site.database, "a", site.run_id, 1)
    sent = [("a", 2, 1e9), ("b", np.nan, 1e9), ("a", 50, 1e9), ("c", 50, 2e9), ("c", 4, 1e9), ("b", 6, 1e9)]
    posts = [
        updates.Post(
            name, task, io.BytesIO(update({"w": np.full(3, value, np.float32)}, band_hz=(hertz, hertz)))
        )
        for name, value, hertz in sent
    ]
    outcomes, may_move = updates.store_posts(site.database, site.run_id, posts)
    assert [getattr(one, "code", None) for one in outcomes] == [
        None,
        "not_finite",
        None,
        "mixed_bands",
        None,
        None,
    ]
    site.advance()
    assert may_move and site.weight == 4


def test_a_dead_device_is_waited_for_once_and_may_return(site):
    site.start("ab")
    site.post("a", 1, 1)
    site.pass_deadline()
    assert site.device("b").status == "slow"
    assert refused("round_closed", site.post, "b", 1, 9)
    assert site.asked("bc") == ""
    assert refused("no_task", site.post, "b", 2, 9)
    site.post("a", 2, 2)
    site.advance()
    assert (site.weight, site.asked("abc")) == (2, "abc")
    for name in "abc":
        site.post(name, 3, 3)
    site.advance()
    assert [closed.n_devices for closed in site.rounds] == [1, 1, 3]
    assert site.device("b").status == "online"


def test_a_short_round_keeps_its_updates_and_admits_anyone(site):
    site.start("ab", min_devices=2)
    site.post("a", 1, 2)
    site.pass_deadline()
    assert site.run.status == "waiting"
    assert "1 of the 2 updates" in site.run.reason
    assert site.asked("ac") == "c"
    site.post("c", 1, 4)
    site.advance()
    assert (site.run.status, site.weight) == ("running", 3)


def test_an_outage_renews_the_deadline(site):
    site.start("ab")
    site.post("a", 1, 2)
    site.change(tables.tasks, due_at=0)
    site.change(tables.runs, watched_at=0)
    site.advance()
    assert (site.rounds, site.asked("ab")) == ([], "b")


def test_a_sample_hangs_on_the_seed_and_not_on_the_order_of_arrival(site):
    def samples(names, seed):
        site.start(names, devices_per_round=2, seed=seed)
        drawn = []
        for number in (1, 2, 3):
            drawn.append(site.asked("abcdef"))
            for name in drawn[-1]:
                site.post(name, number, 1)
            site.advance()
        cancel_run(site.database, site.run_id)
        return drawn

    first = samples("abcdef", seed=1)
    assert {len(drawn) for drawn in first} == {2} and len(set(first)) > 1
    assert first == samples("fedcba", seed=1) != samples("abcdef", seed=2)


def test_a_revoked_or_declining_device_is_not_waited_for(site):
    site.start("abc")
    site.post("a", 1, 1)
    _, task = updates.find_task(site.database, "b", site.run_id, 1)
    access.revoke(site.database, "b", forget=False)
    updates.refuse(site.database, "c", task, "No labels.")
    site.advance()
    assert [closed.n_devices for closed in site.rounds] == [1]
    assert (site.device("b").status, site.device("c").reason) == ("revoked", "No labels.")
    assert refused("revoked", site.post, "b", 2, 1)


def test_a_run_refuses_mixed_bands_and_an_agent_that_is_too_old(site):
    site.start(min_devices=2)
    for name, hertz in zip("abc", (868e6, 869e6, 2.4e9), strict=True):
        site.ask(name, band_hz=(hertz, hertz))
    site.advance()
    assert site.ask("a", band_hz=(868e6, 868e6)).task
    assert not site.ask("c", band_hz=(2.4e9, 2.4e9)).task
    assert "mixed bands" in site.device("c").reason
    assert refused("mixed_bands", site.post, "b", 1, 1, band_hz=(2.4e9, 2.4e9))
    site.change(tables.runs, protocol=2)
    assert not site.ask("a").task
    assert "upgrade the agent" in site.device("a").reason


def test_cancelling_ends_the_round_and_the_devices_hear_of_it(site):
    site.start("ab")
    receipt = site.post("a", 1, 1)
    cancel_run(site.database, site.run_id)
    assert refused("round_closed", site.post, "b", 1, 1)
    assert site.post("a", 1, 1) == receipt
    assert site.ask("b", run=site.run_id).run_ended == "cancelled"


def test_another_replica_takes_over_a_lapsed_lease_and_the_first_cannot_commit(site):
    site.start("a")
    site.post("a", 1, 4)
    frozen = site.take_step("first")
    site.change(tables.runs, lease_until=1e12)
    site.advance("second")
    assert site.rounds == []
    site.change(tables.runs, lease_until=0)
    site.advance("second")
    with pytest.raises(Overtaken):
        advance.count_failure(site.database, frozen, "too late")
    assert (len(site.rounds), site.weight) == (1, 4)


def test_three_failures_fail_the_run_and_it_keeps_its_weights(site):
    site.train("a")
    site.post("a", 2)
    for _ in range(3):
        assert site.run.status == "running"
        advance.count_failure(site.database, site.take_step(), "it broke.")
    assert (site.run.status, site.run.reason) == ("failed", "The export failed 3 times: it broke.")
    assert site.weight == 1


def test_a_fault_in_aggregation_fails_the_run_and_does_not_hang_it(site):
    site.start("a")
    site.post("a", 1, 1)
    site.change(tables.updates, body=update({"other": np.zeros(1)}))
    site.advance()
    assert site.run.status == "failed"
    assert site.run.reason.startswith("Aggregating round 1 failed 3 times: KeyError")


def test_the_database_does_not_grow_with_the_rounds_weights(site):
    site.start("a", size=250_000, rounds=99)
    for number in range(1, 61):
        site.post("a", number, number)
        site.advance()
    query = "SELECT pg_database_size(current_database())"
    if site.database.is_sqlite:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    with site.database.read() as connection:
        assert site.weight == 60 and connection.exec_driver_sql(query).scalar() < 120e6 / 2


def test_racing_replicas_count_exactly_what_they_acknowledge(site):
    names = "abcdefgh"
    site.start(names)
    site.post("a", 1, 0)

    def post_twice(name):
        with closing(Database(site.database.url)) as database:
            replica = Site(database, site.children)
            replica.run_id, replica.size = site.run_id, site.size
            try:
                assert replica.post(name, 1, names.index(name)) == replica.post(name, 1, 99)
            except InputError as error:
                assert error.code == "round_closed"
                return None
            if name in "cd":
                with database.write() as connection:
                    connection.execute(sa.select(tables.runs).with_for_update())
                    connection.execute(tables.tasks.update().filter_by(round=1).values(due_at=0))
                    connection.execute(tables.runs.update().values(watched_at=1e12))
            replica.advance(name)
            return names.index(name)

    with ThreadPoolExecutor(4) as threads:
        counted = [0] + [value for value in threads.map(post_twice, names[1:]) if value is not None]
    site.advance()
    assert [closed.n_devices for closed in site.rounds] == [len(counted)]
    assert site.weight == pytest.approx(sum(counted) / len(counted))
