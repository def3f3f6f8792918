"""Updates that take something away, and what a run remembers of its files."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions, Recommender
from danser_tf.data.synthetic import planted
from danser_tf.reading.options import DETECT
from danser_tf.runs import store
from danser_tf.training import plan
from danser_tf.training.stages import Stages
from tests.worlds import World, described

ROWS, LINKS, _ = planted(30, 40, task="click")
GHOST = "ghost@example.org"
THEIRS = pd.DataFrame({"user": GHOST, "item": ["private", "b", "b", "i1"]})
OTHERS = pd.DataFrame({"user": ["ann", "u1", "bo"], "item": ["a", "b", "i2"]})


def untrained(preset="tuned", rows=ROWS, record=None, corpus=None, **settings):
    world = World(rows, LINKS, preset, "click", views=1, shortlist_negatives=0.0, **settings)
    record = {"model": world.scramble(0.3).model.get_config(), "state": "finished"} | (record or {})
    return Recommender(store.Trained(world.model, corpus or world.corpus, record, {}))


@pytest.fixture(scope="module")
def model():
    return untrained(features=described(ROWS), recency=500, repeats=True, taste_dim=4)


def assert_same(one, other):
    pd.testing.assert_frame_equal(*(m.recommend(k=99, include_seen=True) for m in (one, other)))


@pytest.mark.filterwarnings("ignore:.*lacks the column")
def test_a_forgotten_user_is_in_no_file_and_the_rest_is_as_if_they_never_came(model, tmp_path):
    links = pd.DataFrame({"user": [GHOST, "u1", "ann"], "friend": ["cousin", GHOST, "u2"]})
    about = pd.DataFrame({"user": [GHOST], "title": "secret diary"})
    dislike = THEIRS[-1:].assign(event="dislike")
    knew = model.update(pd.concat([THEIRS, OTHERS]), links, user_features=about)
    knew = knew.update(dislike, read=ReadOptions(hide_events="dislike"))
    for name, run in {"knew": knew, "forgot": knew.update(forget_users=[GHOST])}.items():
        run.save(tmp_path / name)
        stored = b"".join(file.read_bytes() for file in (tmp_path / name).iterdir())
        traces = [word.encode() in stored for word in (GHOST, "private", "cousin", "secret diary")]
        assert traces == [name == "knew"] * 4
    assert_same(Recommender.load(tmp_path / "forgot"), model.update(OTHERS, links[2:]))


def test_a_forgotten_users_embeddings_go_and_the_others_keep_theirs(tmp_path):
    model = untrained("paper", neighbors=3)
    model.update(forget_users=["u3"]).save(tmp_path)
    after = Recommender.load(tmp_path)
    before, now = (
        [
            pd.DataFrame(
                table.numpy().reshape(len(run._corpus.user_ids) + 1, -1)[1:], run._corpus.user_ids
            )
            for table in (
                run.model.user_domain.embedding.table,
                run.model.item_domain.pooling.table,
            )
        ]
        for run in (model, after)
    )
    for old, new in zip(before, now, strict=True):
        pd.testing.assert_frame_equal(old.drop("u3"), new)
    assert after.recommend(["u3", "u4"], 1)["fallback"].tolist() == [True, False]


def saved_arrays(model, folder):
    model.save(folder)
    return dict(np.load(folder / store.CORPUS))


@pytest.mark.parametrize("removal", [{"forget_users": [GHOST]}, {"remove_ratings": THEIRS}])
def test_a_retired_item_goes_with_the_only_user_who_took_it(model, tmp_path, removal):
    knew = model.update(pd.concat([THEIRS, OTHERS]), retire_items=["private", "b"])
    forgot, never = knew.update(**removal), model.update(OTHERS, retire_items=["b"])
    arrays = saved_arrays(forgot, tmp_path)
    assert b"private" not in b"".join(array.tobytes() for array in arrays.values())
    assert Recommender.load(tmp_path)._corpus.retired == ("b",)
    assert_same(forgot, never)
    back = forgot.update(THEIRS[:1].assign(user="u1"))
    assert "private" in set(back.recommend(["u2"], 99)["item"])


def test_someone_who_was_known_only_as_a_former_friend_goes_too(model):
    link = pd.DataFrame({"user": [GHOST, "u1"], "friend": ["cousin", "niece"], "weight": 1.0})
    knew = model.update(THEIRS, link).update(social=link.assign(weight=-1.0))
    assert {"cousin", "niece"} <= set(knew._corpus.user_ids)
    forgot = knew.update(forget_users=[GHOST])._corpus
    assert {"cousin", "niece"} & set(forgot.user_ids) == {"niece"}


TEST_PAIRS = pd.DataFrame(
    [("u1", "i2"), ("u1", "unheard of"), ("u2", "i2"), ("7.0", "i3")], columns=["user", "item"]
)


def lacking(model, pairs, with_users=True):
    corpus = model._corpus.lacking(pairs)
    if not with_users:  # as in format 3
        corpus = dataclasses.replace(corpus, withheld_users=None)
    return Recommender(model._trained.updated(corpus))


@pytest.mark.parametrize("with_users", [True, False])
def test_forgetting_an_unknown_user_changes_nothing(model, tmp_path, with_users):
    before = lacking(model.update(retire_items=["i1"]), TEST_PAIRS, with_users)
    with pytest.warns(UserWarning, match="does not know 1 of the 1 user"):
        after = before.update(forget_users=["typo"])
    assert after._trained.lacking == 4
    np.testing.assert_equal(
        saved_arrays(after, tmp_path / "after"), saved_arrays(before, tmp_path / "before")
    )


@pytest.mark.filterwarnings("ignore:The model does not know")
@pytest.mark.parametrize("user, others", [("u1", [2, 3]), ("7", [0, 1, 2]), ("u3", [0, 1, 2, 3])])
def test_only_the_forgotten_users_test_pairs_go(model, tmp_path, user, others):
    lacking(model, TEST_PAIRS).save(tmp_path)
    after = Recommender.load(tmp_path).update(forget_users=[user])._corpus
    expected = model._corpus.lacking(TEST_PAIRS.iloc[others])
    np.testing.assert_equal(after.withheld, expected.withheld)
    np.testing.assert_equal(after.withheld_users, expected.withheld_users)


@pytest.mark.filterwarnings("ignore:The model does not know")
@pytest.mark.parametrize("user", ["u1", "7.0"])
def test_a_run_that_cannot_tell_whose_test_pairs_it_lacks_drops_them_all(model, user):
    before = lacking(model, TEST_PAIRS, with_users=False)
    assert before.update(forget_users=[user])._trained.lacking == 0


def test_a_row_and_a_link_are_removed(model):
    link = pd.DataFrame({"user": ["u1"], "friend": ["ann"]})
    more = model.update(OTHERS, link, read=ReadOptions(undirected=True))
    reverse = link.set_axis(["friend", "user"], axis=1)
    assert_same(
        more.update(remove_ratings=OTHERS[:2], remove_social=reverse), model.update(OTHERS[2:])
    )
    with pytest.warns(UserWarning, match="does not know 1 of the 2 user.s. to forget"):
        model.update(forget_users=["u1", "typo"])
    with pytest.raises(DanserError, match="without any row"):
        model.update(remove_ratings=ROWS)


def test_a_retired_item_is_never_listed_but_is_still_evidence(model, tmp_path):
    model.update(retire_items=["i1"]).save(tmp_path)
    retired = Recommender.load(tmp_path)
    lists, whole = (run.recommend(k=99, include_seen=True) for run in (retired, model))
    assert "i1" not in {*lists["item"], *retired.similar(["i2"], 99)["similar"]}
    np.testing.assert_allclose(lists["score"], whole["score"][whole["item"] != "i1"], rtol=1e-5)
    assert "i1" in set(retired.update(relist_items="i1").recommend(["u0"], 99)["item"])


def remembering(ratings, social=None, **options):
    sources = plan.Sources(ratings, social, None, None, None, ReadOptions(**options))
    job = plan.plan(sources, "none", "click", "tuned", {}, False)
    return untrained(record={"read": job.read}, corpus=Stages(job).later().served, taste_dim=0)


def pairs(model):
    corpus = model._corpus
    return set(
        zip(
            corpus.user_ids[corpus.rows["user"] - 1],
            corpus.item_ids[corpus.rows["item"] - 1],
            strict=True,
        )
    )


def test_an_update_reads_files_as_training_did_unless_told_otherwise(tmp_path):
    def file(text):
        (tmp_path / "day").write_text(text)
        return tmp_path / "day"

    log = file("".join(f"{item};{user};buy\n" for user, item in ROWS.iloc[:, :2].to_numpy()))
    flags = {"columns": "item,user,event", "click_events": ["buy"], "undirected": True}
    remembering(log, LINKS, **flags).save(tmp_path / "run")
    model = Recommender.load(tmp_path / "run").update(file("i1;u0;buy\n"))

    def added(source, read=DETECT):
        return pairs(model.update(source, read=read)) - pairs(model)

    assert added(file("x;u1;buy\ny;u1;view\n")) == {("u1", "x")}
    assert added(file("x;u1;buy\ny;u1;view\n"), ReadOptions(drop_events="buy")) == {("u1", "y")}
    assert added(file("user,item,event\nu1,x,buy\nu1,y,view\n")) == {("u1", "x")}
    assert added(pd.DataFrame({"user": ["u1"], "item": "x"})) == {("u1", "x")}
    link, known = pd.DataFrame({"user": ["u1"], "friend": "zed"}), len(model._corpus.links)
    for read, count in ((DETECT, 2), (ReadOptions(undirected=False), 1)):
        assert len(model.update(social=link, read=read)._corpus.links) == known + count


def test_columns_that_were_chosen_by_name_are_found_among_others(tmp_path):
    log = ROWS[["user", "item"]].set_axis(["who", "what"], axis=1)
    model = remembering(log, columns="user=who,item=what", header=True)
    day = pd.DataFrame({"note": ["late"], "what": "x", "who": "u1"})
    assert pairs(model.update(day)) - pairs(model) == {("u1", "x")}
    (tmp_path / "quiet").write_text("who,what\n")
    assert pairs(model.update(tmp_path / "quiet")) == pairs(model)


def test_a_hiding_event_keeps_an_item_from_its_user_for_good():
    log = ROWS[["user", "item"]].assign(event="click")
    model = remembering(
        pd.concat([log, log[:1].assign(event="Return")]), hide_events="return,dislike"
    )
    user, returned = log.iloc[0, :2]
    first, second = model.recommend([user], 2)["item"]
    model = model.update(pd.DataFrame({"user": [user], "item": first, "event": "dislike"}))
    assert model.recommend([user], 1)["item"][0] == second
    model = model.update(pd.DataFrame({"user": [user], "item": first, "event": "click"}))
    for listed in (
        model.recommend([user], 99, include_seen=True),
        model.recommend_visitor(99, user=user, only="again"),
    ):
        assert len(listed) > 5 and not {first, returned} & set(listed["item"])
    assert user not in set(model.audience([first], 99, include_seen=True)["user"])


@pytest.mark.filterwarnings("ignore:The (model was trained without|item attribute)")
@pytest.mark.parametrize("kind", ["tags", "category", "number"])
def test_a_forgotten_user_leaves_a_catalogue_that_names_them(kind):
    log = pd.DataFrame({"customer_id": ["990017.0", "990042.0"], "item": ["i1", "i2"]})
    read = ReadOptions(item_columns=f"customer_id={kind}")
    known = untrained().update(log, item_features=log, read=read)

    def cells(model):
        return str(model._corpus.features.item.columns["customer_id"].values.tolist())

    assert "990017" in cells(known)
    rest = cells(known.update(forget_users=["990017"]))
    assert "990017" not in rest and "990042" in rest
