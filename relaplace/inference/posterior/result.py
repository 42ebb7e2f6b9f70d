"""The result of sampling."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.fit import Fit, Named, display, saving
from relaplace.fit.details import Details, Result, details_of
from relaplace.fit.estimates import data_frame
from relaplace.fit.named import chosen_names, chosen_rows
from relaplace.inference.arguments import share
from relaplace.inference.posterior import mixing
from relaplace.support.problems import Problem
from relaplace.support.types import DataFrame, Floats

_SHOWN = 100  # rows in print


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Draws from a posterior, with a verdict on whether to trust them.

    Attributes:
        converged: Whether the chains agree, by R-hat.
        draws: Name → array shaped (chain, draw, ...), for fixed, random and reported names alike.
        stats: What the sampler did at each draw, under ArviZ's names, such as "diverging".
    """

    method: str
    converged: bool
    draws: Named
    stats: Named
    _problems: tuple[Problem, ...]
    _fit: Fit
    _predicted: Details | None = None  # if the draws are of predictions

    @property
    def _details(self) -> Details:  # type: ignore[override]
        return self._predicted or details_of(self._fit)

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return int(self.stats["diverging"].sum())

    def summary(
        self, which: str | Iterable[str] | None = None, *, level: float = 0.95, scale: Any = None
    ) -> DataFrame:
        """Each quantity's mean, sd and quantiles, and how well they are known.

        `mcse` is the Monte Carlo error of the mean, and `geweke_z` pools the chains.

        Args:
            which: "fixed", "random", "report", or a list of names or rows. The default is all.
            level: The share between the outer quantiles.
            scale: Has no effect, since quantiles are the same on any. It is there to match a fit.
        """
        return _summary(*draws_by_row(self, which), share("level", level))

    def geweke(self, which: str | Iterable[str] | None = "fixed", *, discard: int = 0) -> DataFrame:
        """Geweke's z, with a column for each chain, after its first `discard` draws."""
        rows, draws = draws_by_row(self, which)
        columns = [mixing.geweke(draws[:, [k], discard:]) for k in range(draws.shape[1])]
        return data_frame(np.transpose(columns), rows, list(range(len(columns))))

    def to_arviz(self) -> Any:
        """The draws and statistics as ArviZ holds them, with the model's labels as coordinates."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'relaplace[arviz]'") from None
        labels = self.labels
        dims = {name: [f"{name}_dim_{k}" for k in range(len(x))] for name, x in labels.items()}
        coords = {dim: labels[name][k] for name in dims for k, dim in enumerate(dims[name])}
        groups = {"posterior": dict(self.draws), "sample_stats": dict(self.stats)}
        convert: Any = arviz.from_dict
        if arviz.__version__.startswith("0."):
            return convert(**groups, coords=coords, dims=dims)
        return convert(groups, coords=coords, dims=dims)

    def _headline(self) -> str:
        chains, draws = self.stats["lp"].shape
        what = "Predictions from the posterior" if self._predicted else "Posterior"
        size = f"{what} by the {self.method} method: {chains} × {draws:,} draws"
        if self.method == "laplace" and self._fit.integral.points:
            size += f" of the marginal by {self._fit.integral}"
        return size if self.method == "gaussian" else f"{size}, {self.divergences:,} divergent"

    def _sections(self) -> list[display.Section]:
        reports = chosen_names("report", self._details.kinds)
        scalars = [name for name in reports if not self._details.axes[name]]
        sections = []
        last = ("Predicted", reports) if self._predicted else ("Reported", scalars)
        for title, which in (("Fixed effects", "fixed"), last):
            rows, draws = draws_by_row(self, which)
            table = _summary(rows[:_SHOWN], draws[:_SHOWN], 0.95)
            body = [
                [name, *display.cells(*row[:5]), f"{row[6]:.0f}", f"{row[7]:.0f}", f"{row[8]:.3f}"]
                for name, row in zip(table.index, table.to_numpy(), strict=True)
            ]
            columns = table.columns.drop(["mcse", "geweke_z"])
            if len(rows) > _SHOWN:
                body.append([f"... {len(rows) - _SHOWN:,} more", *[""] * len(columns)])
            sections += [display.Section([title, *columns], body)] if body else []
        return sections

    def __setstate__(self, state: dict[str, Any]) -> None:
        problems = saving.with_kinds(state["_problems"], details_of(state["_fit"]).axes)
        vars(self).update(state, _problems=tuple(problems))


def draws_by_row(posterior: Posterior, which: Any) -> tuple[list[str], Floats]:
    """The names of the rows, and their draws shaped (row, chain, draw)."""
    details, draws, shape = details_of(posterior), posterior.draws, posterior.stats["lp"].shape
    rows = chosen_rows(which, details.kinds, details.axes)
    parts = [draws[x].reshape(*shape, draws[x][0, 0].size)[..., part] for x, part in rows.parts]
    return rows.names, np.moveaxis(np.concatenate([np.empty((*shape, 0)), *parts], axis=-1), -1, 0)


@np.errstate(all="ignore")
def _summary(rows: list[str], draws: Floats, level: float) -> DataFrame:
    pooled = draws.reshape(len(draws), draws.shape[1] * draws.shape[2])
    shares, mean = [0.5 - level / 2, 0.5, 0.5 + level / 2], pooled.mean(axis=1)
    sd = np.sqrt(np.square(pooled - mean[:, None]).sum(axis=1) / (pooled.shape[1] - 1))
    is_constant = (pooled == pooled[:, :1]).all(axis=1) & (pooled.shape[1] > 1)
    columns = {"mean": mean, "sd": np.where(is_constant, 0.0, sd)}
    columns |= zip((f"q{100 * p:.6g}" for p in shares), np.quantile(pooled, shares, 1), strict=True)
    measures = mixing.mcse, mixing.ess_bulk, mixing.ess_tail, mixing.r_hat
    columns |= {measure.__name__: measure(draws) for measure in measures}
    columns["geweke_z"] = mixing.geweke(draws)
    return data_frame(np.column_stack(list(columns.values())), rows, list(columns))


def assemble(
    fit: Fit, method: str, chains: list[tuple[Floats, np.ndarray]], problems: list[Problem]
) -> Posterior:
    model = details_of(fit).opened()[0]
    values, statistics = (np.stack(each) for each in zip(*chains, strict=True))
    converged, found = mixing.verdict(model, values[..., : model.parameters.size], statistics)
    stats = Named({name: statistics[name] for name in statistics.dtype.names or ()})
    draws = Named(model.by_name(values))
    return Posterior(method, converged, draws, stats, (*problems, *found), fit)
