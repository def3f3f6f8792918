"""What users' rows and links would be without one of them.

Only what is the user's own changes. All that users share, such as the items' statistics, the links
between items and the vectors that tastes are summed from, stays as it is.
"""

import tensorflow as tf

from danser_tf.config import Settings
from danser_tf.features import order, overlap
from danser_tf.graph import adjacency
from danser_tf.graph.adjacency import take
from danser_tf.graph.rows import Links, Rows
from danser_tf.graph.sequences import Log
from danser_tf.graph.sides import Graph
from danser_tf.serving import flat
from danser_tf.serving.profiles import Activity


def without(
    settings: Settings,
    graph: Graph,
    whole: Activity,
    owners: tf.Tensor,
    items: tf.Tensor,
    friends: tf.Tensor,
) -> Activity:
    """Return a copy of each owner, without their row with that item and their link to that friend.

    Args:
        owners: [copies] places among the users of `whole`.
        items, friends: [copies] what each copy lacks; 0 leaves nothing out.
    """
    return Activity(
        take(whole.embedded_as, owners),
        take(whole.described_as, owners),
        _rows_without(settings, whole.rows, owners, items),
        _links_without(settings, graph, whole, owners, items, friends),
        latest_without(tf.gather(whole.latest, owners), items),
        None if whole.log is None else log_without(whole.log, owners, items),
    )


def log_without(whole: Log, owners: tf.Tensor, items: tf.Tensor) -> Log:
    """Return a copy of each owner's log, without any row that has that item."""
    copy, row = flat.entries(whole.owners, owners)
    rest = take(whole, row)._replace(owners=copy)
    return take(rest, tf.where(rest.items != tf.gather(items, copy))[:, 0])


def latest_without(latest: tf.Tensor, items: tf.Tensor) -> tf.Tensor:
    """Return each user's latest items without that item, past which the older ones move up."""
    from_the_item_on = tf.cumsum(tf.cast(latest == items[:, None], tf.int32), axis=1) > 0
    return tf.where(from_the_item_on, tf.pad(latest[:, 1:], [[0, 0], [0, 1]]), latest)


def _rows_without(settings: Settings, whole: Rows, owners: tf.Tensor, items: tf.Tensor) -> Rows:
    """Return the remaining rows. Those before the one left out become one row more recent."""
    copy, row = flat.entries(whole.owners, owners)
    left_out = tf.gather(whole.items, row) == tf.gather(items, copy)
    kept_copy, kept_row = take([copy, row], tf.where(~left_out)[:, 0])
    rest = Rows(kept_copy, *take([whole.items, whole.details], kept_row))
    if not settings.order:
        return rest
    later, count = flat.ranks(whole.owners, whole.details.ago), tf.size(owners)
    # A copy that keeps all rows gets the largest integer here, so that none of its rows moves.
    gap = tf.math.unsorted_segment_min(tf.gather(later, row[left_out]), copy[left_out], count)

    def moved_up(places: tf.Tensor) -> tf.Tensor:
        places = tf.gather(places, kept_row)
        return places - tf.cast(places > tf.gather(gap, rest.owners), tf.int32)

    ago = moved_up(later)
    if not settings.ordered_baskets:
        starts = tf.gather(tf.searchsorted(rest.owners, tf.range(count)), rest.owners)
        ago = order.shared_in_baskets(ago, starts + moved_up(_after_basket(whole, later)))
    return rest._replace(details=order.with_order(rest.details, rest.owners, ago, count))


def _after_basket(rows: Rows, later: tf.Tensor) -> tf.Tensor:
    """Return how many of its user's rows came after each row's basket."""
    keys = tf.stack([tf.cast(part, tf.float64) for part in (rows.owners, rows.details.ago)], axis=1)
    _, baskets = tf.raw_ops.UniqueV2(x=keys, axis=[0])
    return tf.gather(tf.math.unsorted_segment_min(later, baskets, tf.size(later)), baskets)


def _links_without(
    settings: Settings,
    graph: Graph,
    whole: Activity,
    owners: tf.Tensor,
    items: tf.Tensor,
    friends: tf.Tensor,
) -> Links:
    """Return the remaining links. A friend who has the item too has one less in common."""
    copy, link = flat.entries(whole.links.owners, owners)
    kept = tf.where(tf.gather(whole.links.friends, link) != tf.gather(friends, copy))[:, 0]
    copy, link = take([copy, link], kept)
    rest = take(whole.links, link)._replace(owners=copy)
    if not settings.opinions:
        return rest
    mine, rated = whole.rows, graph.user.rated
    _, own_row = flat.find((mine.owners, mine.items), (owners, items))
    own = tf.gather(tf.pad(mine.details.ratings, [[0, 1]]), own_row)
    item, own = take([items, own], copy)
    in_common, their_row = adjacency.find(rated, rest.friends, item)
    theirs = take(rated.values.ratings, their_row)
    lost = overlap.terms(own, theirs, item, graph.item, settings.walks)
    return rest._replace(overlap=rest.overlap - tf.where(in_common[:, None], lost, 0.0))
