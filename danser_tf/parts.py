"""The parts of the model: which class fills each place, and how a model is made of them."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from danser_tf import layers, registry, tasks
from danser_tf.config import Settings
from danser_tf.data.scale import Scale
from danser_tf.errors import DanserError
from danser_tf.features import expectations, messages
from danser_tf.graph import sampling
from danser_tf.graph.batch import Batch, Neighborhood, Opinions
from danser_tf.layers import ablations, dual, gats
from danser_tf.layers.embedding import NodeEmbedding
from danser_tf.layers.extensions import dual as extended
from danser_tf.layers.extensions.opinions import OpinionAttention
from danser_tf.layers.extensions.policy import TunedBandit
from danser_tf.layers.extensions.skip import SkipAttention
from danser_tf.layers.policy import Bandit
from danser_tf.layers.towers import ARMS

PAPER_GATS = {
    "social_homophily": gats.PaperSocialHomophily,
    "social_influence": gats.PaperSocialInfluence,
    "item_homophily": gats.PaperItemHomophily,
    "item_influence": gats.PaperItemInfluence,
}
EXTENDED_GATS = {
    "social_homophily": layers.SocialHomophily,
    "social_influence": layers.SocialInfluence,
    "item_homophily": layers.ItemHomophily,
    "item_influence": layers.ItemInfluence,
}
FUSIONS = {
    "policy": layers.PolicyFusion,
    "average": ablations.AverageFusion,
    "weights": ablations.WeightedFusion,
    "max": ablations.MaxFusion,
    "concat": ablations.ConcatFusion,
}
ENCODER = "history_encoder"
NAMES = (*PAPER_GATS, "towers", "fusion", "output", ENCODER)
PROBE_PAIRS = 3  # in the blank batch that builds layers of a user's own

Parts = Mapping[str, type[keras.layers.Layer]]


class Sizes(NamedTuple):
    """What one side of the data brings: embedded nodes, and the widths of its features."""

    nodes: int
    edges: int = 0
    evidence: int = 0
    opinions: int = 0
    encoded: int = 0  # the highest index of a node that the history encoder has a vector for


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """All that decides which layers a `Danser` has, and the shapes of their weights."""

    settings: Settings
    users: Sizes
    items: Sizes
    scale: Scale
    replaced: Parts  # the user's own classes
    node_counts: Mapping[str, int]

    def __post_init__(self) -> None:
        check(self.replaced)
        for name, own in self.replaced.items():
            self._check_fit(name, own)

    # Which class fills each place.

    @property
    def extended(self) -> bool:
        """Whether the GATs get more than the paper gives them."""
        features = self.users.evidence, self.items.evidence, self.users.opinions
        tastes = messages.columns(self.settings, True), messages.columns(self.settings, False)
        settings = self.settings
        others = settings.skip, settings.history_encoder, not settings.history
        return any((*features, *tastes, *others))

    def classes(self) -> dict[str, Any]:
        """Return the class of each part."""
        task = tasks.of(self.settings)
        output = getattr(layers, task.output_layer)
        if task.predicts_ratings and self.settings.distribution:
            output = layers.DistributionOutput
        return {
            **(EXTENDED_GATS if self.extended else PAPER_GATS),
            "towers": layers.InteractionTowers,
            "fusion": FUSIONS[self.settings.fusion],
            "output": output,
            ENCODER: layers.HistoryEncoder,
            **self.replaced,
        }

    # The layers, each with its weights.

    def domain(self, side: str) -> dual.DualGAT:
        """Make the "user" domain or the "item" domain."""
        settings, social = self.settings, side == "user"
        own, other = (self.users, self.items) if social else (self.items, self.users)
        factors = other.nodes if settings.history else 0
        tables = dual.Tables(
            NodeEmbedding(own.nodes, settings.dim, name="embedding"),
            layers.HistoryPooling(
                factors, settings.dim, start=settings.factor_start, name="pooling"
            ),
            NodeEmbedding(own.nodes, 1, stddev=0.0, name="offset") if settings.offsets else None,
        )
        for table in tables:
            if table is not None:
                table.build()
        both, name = self._gats(social, own), f"{side}_domain"
        if not self.extended:
            return dual.DualGAT(tables, *both, name=name)
        inputs = {"skip": settings.skip, "reads_histories": settings.history > 0, "social": social}
        return extended.DualGAT(tables, *both, **inputs, name=name)

    def history_encoder(self) -> layers.HistoryEncoder:
        """Make the history encoder."""
        settings = self.settings
        with self._making(ENCODER) as kind:
            sizes = self.items.encoded, settings.encoder_dim, settings.encoder_dropout
            encoder = kind(*sizes, name=ENCODER)
            rows = tf.zeros((PROBE_PAIRS, settings.encoder_rows, settings.encoder_dim))
            encoder.build(rows.shape, rows.shape[:2])
            if ENCODER in self.replaced:  # a user's layers get their weights at the first call
                shape = encoder(rows, rows[..., 0], seed=tf.zeros([2], tf.int64)).shape
                if shape != rows.shape:
                    raise DanserError(
                        f"{kind.__name__}.call must return an encoding for each row, as wide as "
                        f"the rows: {tuple(rows.shape)} here; got {tuple(shape)}."
                    )
        return encoder

    def towers(self) -> layers.InteractionTowers:
        """Make the four towers."""
        with self._making("towers") as kind:
            towers = kind(self.settings.towers, self.settings.dropout, name="towers")
            towers.build([(self._factor_width,)])
        return towers

    def fusion(self) -> layers.Fusion:
        """Make the fusion, with policy heads if it is a `PolicyFusion`."""
        with self._making("fusion") as kind:
            policy = issubclass(kind, layers.PolicyFusion)
            arguments = (self.settings.heads, self.settings.dim) if policy else ()
            fusion = kind(*arguments, name="fusion")
            fusion.build((self.settings.towers[-1],), *self._inherent_shapes)
        return fusion

    def output(self, fusion: layers.Fusion) -> layers.RatingOutput:
        """Make the output layer, for vectors as wide as this fusion gives."""
        width = self.settings.towers[-1]
        if type(fusion).call is not layers.Fusion.call:
            with self._making("fusion"):
                contexts = (tf.zeros((PROBE_PAIRS, *shape)) for shape in self._inherent_shapes)
                result = fusion(tf.zeros((ARMS, PROBE_PAIRS, width)), *contexts)
            shapes = [part.shape for part in result] if isinstance(result, tuple | list) else []
            if len(shapes) != 2 or shapes[1] != (ARMS, PROBE_PAIRS):
                raise DanserError(
                    f"{type(fusion).__name__}.call must return two tensors: the fused vectors, "
                    "[pairs, width], and each tower's share of them, [4, pairs]."
                )
            fused = result[0]
            if isinstance(fusion, layers.PolicyFusion) and fused.shape[-1] != width:
                raise DanserError(
                    f"{type(fusion).__name__} must give vectors as wide as a tower's, as a policy "
                    "feeds single towers to the output layer. For another width, extend Fusion."
                )
            width = fused.shape[-1]
        with self._making("output") as kind:
            levels = issubclass(kind, layers.DistributionOutput)
            output = kind(*((self.scale.knots, self.scale.discrete) if levels else ()), name="head")
            output.build((width,))
        return output

    def bandit(self, fusion: layers.Fusion, output: layers.RatingOutput) -> Bandit | None:
        """Return what trains the fusion's policy heads, if it has any."""
        if not isinstance(fusion, layers.PolicyFusion):
            return None
        settings = self.settings
        changes = settings.fused_loss, settings.policy_entropy, settings.policy_normalized
        if any(changes) or settings.policy_gradient != "uniform":
            return TunedBandit(fusion.policy, output, settings)
        return Bandit(fusion.policy, output)

    def _gats(self, social: bool, sizes: Sizes) -> tuple[gats.GraphAttention, gats.GraphAttention]:
        """Make a domain's homophily GAT and its influence GAT."""
        settings, domain = self.settings, "social" if social else "item"
        attend = (settings.user_graph if social else settings.item_graph) == "attention"
        arguments = self._factor_width, attend, settings.gat_bias
        edges = (sizes.edges,) if social else None
        static_shapes: list[Any] = [(settings.dim,), edges]
        dynamic_shapes: list[Any] = [(settings.dim,), edges]
        if self.extended:
            own = (settings.dim + sizes.evidence,) if settings.skip else None
            shared = min(sizes.evidence, extended.SHARED_EVIDENCE)
            static_shapes = [(settings.dim + shared,), edges, own]
            tastes = messages.columns(settings, social)
            expected = len(expectations.COLUMNS) if settings.history_encoder else 0
            if expected and social:
                dynamic_shapes[0] = (expected + (settings.dim if settings.history else 0),)
            else:
                tastes += expected
            opinions = [(sizes.opinions,)] if sizes.opinions else None
            dynamic_shapes += [own, opinions, (tastes,) if tastes else None]
        repeats = {"repeats": True} if settings.repeats and not social else {}
        with self._making(f"{domain}_homophily") as kind:
            homophily = kind(*arguments, name="homophily")
            homophily.build(*static_shapes)
        with self._making(f"{domain}_influence") as kind:
            influence = kind(*arguments, name="influence", **repeats)
            del influence.score
            influence.score = homophily.score  # the paper has one function attn for a domain
            influence.build(*dynamic_shapes)
        return homophily, influence

    @property
    def _factor_width(self) -> int:
        return self.settings.factor_dim or self.settings.dim

    @property
    def _inherent_shapes(self) -> list[tuple[int]]:
        return [(self.settings.dim + sizes.evidence,) for sizes in (self.users, self.items)]

    @contextlib.contextmanager
    def _making(self, name: str) -> Iterator[Any]:
        """Give the class of this part, and name the part if its arguments do not fit."""
        kind = self.classes()[name]
        try:
            yield kind
        except TypeError as error:
            if name not in self.replaced:
                raise
            raise DanserError(
                f"{kind.__name__} cannot be made as the part {name}: {error}. Its `__init__`, "
                "`build` and `call` must take their base's arguments, or `*args, **kwargs`."
            ) from error

    def _check_fit(self, name: str, own: type) -> None:
        """Refuse a class that these settings could not use, or would use only in part."""
        settings, task, problem = self.settings, tasks.of(self.settings), ""
        if name == "output" and issubclass(own, layers.ClickOutput) != task.ranks:
            problem = f"the task {settings.task} needs a subclass of {task.output_layer}"
        elif name == "fusion" and settings.fusion != "policy":
            if not issubclass(own, FUSIONS[settings.fusion]):
                problem = f"the setting fusion={settings.fusion!r} chooses another; give only one"
        elif name == ENCODER and not settings.history_encoder:
            problem = "these settings have no history encoder"
        elif name in EXTENDED_GATS and self.extended and not issubclass(own, SkipAttention):
            problem = f"these settings need a subclass of layers.{EXTENDED_GATS[name].__name__}"
        elif issubclass(own, OpinionAttention) and not registry.overrides(own, "call"):
            has_slots = settings.history or (settings.history_encoder and own.has_edges)
            if not has_slots and registry.overrides(own, "attention_scores", "pool"):
                problem = (
                    "with history=0 this GAT attends to opinions alone, so its attention over "
                    "slots is never run. Override `weigh` or `call`, or give a history"
                )
            elif not settings.opinions and registry.overrides(own, "weigh"):
                problem = "these settings give it no opinions, so its `weigh` is never run"
        if problem:
            raise DanserError(f"{own.__name__} cannot be the part {name}: {problem}.")

    # Storing it.

    def get_config(self) -> dict[str, Any]:
        """Return plain values from which `arguments` makes the model's arguments again."""
        return {
            "settings": dataclasses.asdict(self.settings),
            "users": list(self.users),
            "items": list(self.items),
            "scale": dataclasses.asdict(self.scale),
            "parts": {name: registry.entry(own) for name, own in self.replaced.items()},
            "node_counts": dict(self.node_counts),
        }

    def blank_batch(self) -> Batch:
        """Return a few pairs of unknown nodes, with every input that the model reads."""
        settings, counts = self.settings, sampling.slot_counts(self.settings)

        def zeros(*shape: int) -> tf.Tensor | None:
            return tf.zeros((PROBE_PAIRS, *shape)) if shape[-1] else None

        def side(sizes: Sizes, slots: int, social: bool) -> Neighborhood:
            nodes = tf.zeros((PROBE_PAIRS, slots), tf.int32)
            opinions = Opinions(tf.range(PROBE_PAIRS), nodes[:, 0], zeros(sizes.opinions))
            expected = len(expectations.COLUMNS) if settings.history_encoder else 0
            return Neighborhood(
                nodes,
                tf.zeros((PROBE_PAIRS, slots, settings.history), tf.int32),
                degrees=nodes,
                edges=zeros(slots, sizes.edges),
                evidence=zeros(slots, sizes.evidence),
                opinions=opinions if sizes.opinions else None,
                affinity=zeros(messages.columns(settings, social)),
                expectations=zeros(slots if social else 1, expected),
            )

        return Batch(
            side(self.users, 1 + counts.user, True), side(self.items, 1 + counts.item, False)
        )


def arguments(config: Mapping[str, Any]) -> tuple[tuple, dict[str, Any]]:
    """Return the positional and the named arguments of the model that has this config.

    A part may be given as its class. One that is given by name must be registered with Keras.
    """
    named = dict(config)
    positional = (
        Settings(**named.pop("settings")),
        Sizes(*named.pop("users")),
        Sizes(*named.pop("items")),
        Scale(**named.pop("scale")),
    )
    if own := named.pop("parts", None):
        named["parts"] = {
            name: entry if isinstance(entry, type) else registry.find(entry)
            for name, entry in own.items()
        }
    return positional, named


def check_name(name: str) -> None:
    """Refuse a name that no part has."""
    if name not in NAMES:
        raise DanserError(f"There is no part {name!r}. The parts are {', '.join(NAMES)}.")


def check(replaced: Any) -> None:
    """Refuse a mapping of parts that no settings could use."""
    if not isinstance(replaced, Mapping):
        raise DanserError(f"`parts` must map names of parts to classes; got {replaced!r}.")
    others = {"towers": layers.InteractionTowers, "fusion": layers.Fusion}
    bases = {**PAPER_GATS, **others, "output": layers.RatingOutput, ENCODER: layers.HistoryEncoder}
    for name, own in replaced.items():
        check_name(name)
        if not (isinstance(own, type) and issubclass(own, bases[name])):
            public = EXTENDED_GATS.get(name, bases[name]).__name__
            raise DanserError(
                f"The part {name} must be a subclass of danser_tf.layers.{public}, given as the "
                f"class itself; got {own!r}."
            )
