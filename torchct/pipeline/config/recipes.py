"""How to make a stage: from a shipped config's name, from plain data, or from the user's own code.

The shipped configs are Hydra's, so its library reads them. Only plain data leaves this file.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.resources import files
from typing import Any

from torch import nn

from torchct._checks import finite_number, one_of
from torchct._findings import doubt
from torchct._needs import Needs
from torchct._parameters import check_positive, with_setting
from torchct._trees import escaped, is_plain, merged
from torchct.objectives.ridges import RidgePrior, from_plain
from torchct.solvers.iterative import ConjugateGradient

AUTO, DEFAULT = "auto", "default"
_NOT_STATED = "default"  # config.yaml's beta for a method that states none
IN_MEMORY = "???"  # Hydra's mark for a value that must be given


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to make a stage, once the scan supplies the rest of its arguments.

    Attributes:
        source: a ready module, or what makes one.
        beta: as stated: a value, `AUTO`, or None for the source's own.
        tree: the same as plain data, if it can be said so.
        candidates: of `method=auto`, for which the source only stands in until one is chosen.
    """

    name: str
    source: Callable[..., Any]
    beta: Any = None
    tree: Any = IN_MEMORY
    candidates: tuple["Recipe", ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.beta, str | int | float) and not self.is_auto:
            if isinstance(self.beta, str):
                raise ValueError(f"beta must be a number or auto, not {self.beta!r}.")
            check_positive("beta", finite_number("beta", self.beta), may_be_zero=True)

    @property
    def ready(self) -> nn.Module | None:
        return self.source if isinstance(self.source, nn.Module) else None

    @property
    def bound(self) -> dict[str, Any]:
        """The constructor's arguments that have been stated."""
        bound: dict[str, Any] = {}
        source = self.source
        while isinstance(source, partial):
            bound, source = source.keywords | bound, source.func
        return bound

    @property
    def is_auto(self) -> bool:
        return _is_auto(self.beta)

    @property
    def seeks_beta(self) -> bool:
        return self.is_auto and self.has_beta

    @property
    def seeks_delta(self) -> bool:
        return isinstance(self.tree, dict) and _has_open_delta(self.tree)

    @property
    def has_beta(self) -> bool:
        if self.ready is not None:
            return hasattr(self.ready, "beta")
        return any(p.name == "beta" or p.kind == p.VAR_KEYWORD for p in self._parameters.values())

    @cached_property
    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        maker = self.source if self.ready is None else type(self.ready)
        return dict(inspect.signature(maker).parameters)

    @property
    def needs_noise(self) -> bool:
        return self.asks_for("noise") or self.seeks_delta or self.seeks_beta or self.takes_counts

    @property
    def takes_counts(self) -> bool:
        """Whether it may, as far as can be told before it is made."""
        needs = getattr(self.source, "needs", None)
        return needs.counts if isinstance(needs, Needs) else self.names("likelihood")

    @property
    def likelihood(self) -> Any:
        """The cost for each ray, if that is stated."""
        return getattr(self.ready, "likelihood", self.bound.get("likelihood"))

    def own_beta(self) -> Any:
        if self.ready is not None:
            return getattr(self.ready, "beta", None)
        parameter = self._parameters.get("beta")
        return (
            None if parameter is None or parameter.default is parameter.empty else parameter.default
        )

    def names(self, argument: str) -> bool:
        return argument in self._parameters

    def asks_for(self, argument: str) -> bool:
        """Whether the constructor names it, and it has not been stated."""
        return self.ready is None and self.names(argument) and argument not in self.bound

    def bound_to(self, settings: Mapping[str, Any]) -> "Recipe":
        """Add arguments for the constructor, or for the penalty or the solver that it is given."""
        arguments, penalty = dict(settings), self.bound.get("penalty")
        if penalty and "prior" in arguments:
            weights = arguments.pop("prior")
            arguments["penalty"] = penalty = from_plain(
                RidgePrior, weights, penalty.delta, penalty.axes
            )
        if penalty and "delta" in arguments:
            arguments["penalty"] = with_setting(penalty, "delta", arguments.pop("delta"))
        if "stop_after" in arguments:
            solver = self.bound.get("solver") or ConjugateGradient()
            arguments["solver"] = replace(solver, stop_after=arguments.pop("stop_after"))
        return replace(self, source=partial(self.source, **arguments)) if arguments else self

    def make(self, offered: Mapping[str, Any], beta: Any = None) -> Any:
        if self.ready is not None:
            return (
                self.ready
                if beta is None
                else with_setting(self.ready, "beta", beta, may_be_zero=True)
            )
        arguments = {name: value for name, value in offered.items() if self.asks_for(name)}
        return self.source(**arguments | ({} if beta is None else {"beta": beta}))


def method_recipe(
    method: Any, context: Mapping[str, Any], name: str | None = None, beta: Any = None
) -> Recipe:
    if isinstance(method, str):
        method = {"name": method}
    if isinstance(method, Mapping) and "_target_" not in method and method.get("name"):
        changes = {key: value for key, value in method.items() if key != "name"}
        name, own = method["name"], shipped("method", method["name"], context)
        method = merged(own, changes)
        penalty = changes.get("penalty", {})
        if isinstance(penalty, Mapping) and not {"delta", "_target_"} & penalty.keys():
            method = with_open_delta(method, own, beta)
    if isinstance(method, Mapping) and "candidates" in method and "_target_" not in method:
        return _contest(method, context, beta)
    recipe = _recipe("method", method, context, name)
    if beta is None:
        return recipe
    tree = recipe.tree
    if isinstance(tree, dict):
        tree = tree | {"beta": beta if is_plain(beta) else IN_MEMORY}
    return replace(recipe, beta=beta, tree=tree)


def with_open_delta(
    tree: Mapping[str, Any], own: Mapping[str, Any], beta: Any = None
) -> dict[str, Any]:
    """Let a shipped config's `own` delta follow the data, unless beta is stated to go with it."""
    usual, penalty = own.get("penalty", {}).get("delta"), tree.get("penalty")
    is_usual = usual and isinstance(penalty, Mapping) and penalty.get("delta") == usual
    is_open = is_usual and _is_auto(tree.get("beta") if beta is None else beta)
    return merged(dict(tree), {"penalty": {"delta": AUTO}} if is_open else {})


def stages_of(group: str, stages: Any, context: Mapping[str, Any]) -> tuple[Recipe, ...]:
    """Return the recipes in a list of stages, a single one, or a dictionary of them by name."""
    if isinstance(stages, Mapping) and not {"name", "_target_"} & stages.keys():
        return tuple(_recipe(group, stage, context, name) for name, stage in stages.items())
    listed = stages if isinstance(stages, list | tuple) else [stages] * (stages is not None)
    recipes: dict[str, Recipe] = {}
    for n, recipe in enumerate((_recipe(group, stage, context) for stage in listed), 1):
        name = f"{recipe.name}_{n}" if recipe.name in recipes else recipe.name
        recipes[name] = replace(recipe, name=name)
    return tuple(recipes.values())


def shipped(group: str, name: str, context: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the plain values of configs/<group>/<name>.yaml."""
    from omegaconf import OmegaConf

    folder = files("torchct.configs") / group
    one_of(group, name, sorted(path.name.removesuffix(".yaml") for path in folder.iterdir()))
    if group == "sinogram":  # These only point at methods.
        return shipped("method", name, context)
    config = OmegaConf.create((folder / f"{name}.yaml").read_text(encoding="utf-8"))
    tree: Any = OmegaConf.to_container(
        OmegaConf.create({**(context or {}), "own": config}).own, resolve=True
    )
    for parent in tree.pop("defaults", ()):
        tree = tree if parent == "_self_" else shipped(group, parent, context) | tree
    return tree[name] if group == "counts" else tree


def prior_file(method: Any) -> str | None:
    """Return the file that a method's plain settings name for its ridge prior."""
    penalty = method.get("penalty") if isinstance(method, dict) else None
    if not (isinstance(penalty, dict) and _is_ridges(penalty)):
        return None
    return file if isinstance(file := penalty.get("file"), str) else None


def _recipe(group: str, stage: Any, context: Mapping[str, Any], name: str | None = None) -> Recipe:
    if isinstance(stage, str):
        stage = {"name": stage}
    if isinstance(stage, Mapping) and "_target_" in stage:
        return _configured(name or str(stage["_target_"]).rpartition(".")[2], dict(stage))
    if isinstance(stage, Mapping) and "name" in stage:
        changes = {key: value for key, value in stage.items() if key != "name"}
        return _configured(stage["name"], merged(shipped(group, stage["name"], context), changes))
    if isinstance(stage, nn.Module):
        return Recipe(name or type(stage).__name__, stage)
    if isinstance(stage, type | partial):
        return Recipe(name or getattr(getattr(stage, "func", stage), "__name__", "method"), stage)
    raise TypeError(
        f'{group} must be a config\'s name, a dictionary with its "name" and changes, a module, or'
        f" a module's class; not {stage!r}."
    )


def _contest(tree: Mapping[str, Any], context: Mapping[str, Any], beta: Any) -> Recipe:
    names = tree["candidates"]
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise ValueError(f"method.candidates must list methods, as [fbp,kl_pwls]; not {names!r}.")
    if extra := sorted(tree.keys() - {"candidates", "beta"}):
        raise ValueError(f"method=auto has no setting {extra[0]}. Name a method to change that.")
    if others := sorted({AUTO, DEFAULT} & {*names}):
        raise ValueError(f"method.candidates must list methods, and {others[0]} is none.")
    stated = tree.get("beta") if beta is None else beta
    if not (stated is None or _is_auto(stated) or stated == _NOT_STATED):
        doubt("beta has no effect: method=auto chooses its own. Name a method to state it.")
    context = {"default_beta": AUTO, "dose": context["dose"]}
    candidates = tuple(method_recipe(name, context) for name in dict.fromkeys(names))
    stand_in = method_recipe("kl_pwls", context)
    return replace(stand_in, name=AUTO, tree={"candidates": list(names)}, candidates=candidates)


def candidates_for_a_cone(method: Recipe) -> tuple[Recipe, ...]:
    """Return the candidates, with volume_pwls for edge_pwls unless the user listed them."""
    if not method.candidates or method.tree != shipped("method", AUTO):
        return method.candidates
    volume = method_recipe("volume_pwls", {"default_beta": AUTO})
    return tuple(volume if recipe.name == "edge_pwls" else recipe for recipe in method.candidates)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _has_open_delta(tree: Mapping[str, Any]) -> bool:
    if not isinstance(penalty := tree.get("penalty"), Mapping):
        return False
    return _is_auto(penalty.get("delta")) or (_is_ridges(penalty) and penalty.get("delta") is None)


def _is_ridges(penalty: Mapping[str, Any]) -> bool:
    return str(penalty.get("_target_")).startswith("torchct.RidgePrior")


def _configured(name: str, tree: dict[str, Any]) -> Recipe:
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    if isinstance(tree.get("beta"), str) and tree["beta"] == _NOT_STATED:
        tree = {key: value for key, value in tree.items() if key != "beta"}
    arguments = {key: value for key, value in tree.items() if key != "beta"}
    if _has_open_delta(tree):  # Any number stands in until it is chosen.
        arguments["penalty"] = tree["penalty"] | {"delta": 1.0}
    # Hydra would copy these, and so cut their gradients.
    objects = {key: arguments.pop(key) for key in list(arguments) if not is_plain(arguments[key])}
    try:
        source = instantiate(escaped(arguments), _partial_=True, _convert_="object")
    except InstantiationException as error:
        raise ValueError(f"{name}: {error.__cause__ or error}") from None
    for key, value in objects.items():
        if isinstance(value, dict) and "_target_" in value:
            objects[key] = _configured(f"{name}.{key}", value).source()
    said = {key: value if is_plain(value) else IN_MEMORY for key, value in tree.items()}
    recipe = Recipe(name, partial(source, **objects), tree.get("beta"), said)
    try:
        inspect.signature(source.func).bind_partial(**recipe.bound)
    except TypeError as error:
        takes = ", ".join(inspect.signature(source.func).parameters)
        raise ValueError(f"{name} {error}. It takes: {takes}.") from None
    if recipe.beta is None and "beta" in tree and recipe.has_beta:
        return replace(recipe, source=partial(recipe.source, beta=None))
    return recipe
