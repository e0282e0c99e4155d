"""The methods that compare a trial's arms, which a fit and a posterior share."""

from typing import Any

import pandas as pd

from hpfr_pm.errors import DataError, check_flag
from hpfr_pm.inference import estimands, means, scales, visits
from hpfr_pm.inference.margins import Margins
from hpfr_pm.inference.sensitivity import Question, sensitivity
from hpfr_pm.solution import PosteriorDraws, Solution


class TrialReport:
    """Means, contrasts and covariances, from a maximum or from posterior draws."""

    solution: Solution | PosteriorDraws

    def means(
        self,
        factor: str,
        at: Any = None,
        *,
        of: str = "value",
        weights: str = "equal",
        original: bool = False,
        level: float = 0.95,
        information: str | None = None,
    ) -> pd.DataFrame:
        """Estimate the population's mean for each level of a factor.

        Other factors are averaged, and other numbers are held at their mean. A factor that is
        nested in another is averaged only over the levels that go with that one's.

        Parameters
        ----------
        factor : str
            A column of the formula or of `varying`, or a factor that is made there, such as
            "C(age > 65)".
        at : mapping, optional
            One value or several for other columns, such as the time. All combinations are taken.
            It may also choose the factor's own levels.
        of : {"value", "slope", "area"}
            The mean itself; its slope in time; or its integral from the first time in `at` to the
            last, by default over the fitted range. Where time is a factor there is no slope, and
            an area is by trapezoids between its levels.
        weights : {"equal", "proportional"}
            Weight the other factors' levels equally, or by their numbers of fitted rows. As in
            emmeans, only the rows at the levels of any factors in `at` are counted.
        original : bool
            Invert the formula's left side, so that after `np.log(y) ~ ...` results are in the
            units of y. An estimate is then a median, and `se` is by the delta method.
        level : float
            The intervals' coverage.
        information : {None, "observed", "expected", "robust", "kenward-roger"}
            As in `Fit.standard_errors`. A posterior takes none.

        Returns
        -------
        DataFrame
            The factor, the columns of `at`, `estimate`, `se`, `df`, `lower` and `upper`. A
            posterior gives `sd` in place of `se` and `df`. An area's row shows its last time. What
            cannot be estimated is NaN, with a warning.
        """
        check_flag("original", original)
        design = self.solution.design
        wanted = estimands.means(Margins(design, weights), factor, at, of)
        report = means.Report(level, information, None, scales.of_means(design, wanted, original))
        return means.table(self.solution, wanted, report).drop(columns="p_value", errors="ignore")

    def contrasts(
        self,
        factor: str,
        at: Any = None,
        *,
        of: str = "value",
        reference: Any = None,
        pairs: bool = False,
        custom: Any = None,
        weights: str = "equal",
        original: bool = False,
        adjust: str | None = None,
        level: float = 0.95,
        information: str | None = None,
    ) -> pd.DataFrame:
        """Estimate and test differences between the levels of a factor.

        By default each level is compared with a reference.

        Parameters
        ----------
        factor, at, of, weights, level, information
            As in `means`.
        reference : optional
            The level to subtract; by default the first.
        pairs : bool
            Take each later level less each earlier one. A `reference` counts as the earliest.
        custom : mapping, optional
            Your own contrasts by name, each a mapping from levels to their weights:
            `{"any dose": {"placebo": -1, "low": 0.5, "high": 0.5}}`.
        original : bool
            Give ratios, such as "b / a". The formula's left side must be a logarithm alone.
        adjust : {None, "holm", "simultaneous", "tukey"}
            Allow for the number of comparisons. "holm" gives Holm's p-values, with Bonferroni's
            intervals. "simultaneous" uses the law of the largest statistic, which gains from the
            rows' correlation. Both cover the whole table. "tukey" needs `pairs`, and covers the
            pairs at each combination of `at`. A posterior refuses "holm", and otherwise widens its
            intervals until they hold at once with probability `level`.

        Returns
        -------
        DataFrame
            As from `means`, with `contrast`, such as "b - a", in place of the factor. A fit also
            gives `p_value`.
        """
        check_flag("pairs", pairs)
        check_flag("original", original)
        design = self.solution.design
        margins = Margins(design, weights)
        sign = "/" if original else "-"
        wanted = estimands.contrasts(
            margins, factor, at, of, reference, pairs=pairs, custom=custom, sign=sign
        )
        scale = scales.of_contrasts(design, wanted, of, original)
        return means.table(self.solution, wanted, means.Report(level, information, adjust, scale))

    def covariance(self, new: Any = None) -> pd.DataFrame:
        """Return Σ, the covariance of one subject's readings, with the noise included.

        Under heavy tails it is the scale matrix: a subject's covariance is Σ / r. Under `noise=`
        it is that of ordinary readings. A posterior gives its posterior mean.

        Parameters
        ----------
        new : data frame, optional
            The subject's rows, which need only the columns that Σ depends on. The default is the
            fitted visits, if subjects share a schedule and a covariance.

        Returns
        -------
        DataFrame
            Square, in the order of `new`, and labelled by time.
        """
        return visits.covariance(self.solution, new)

    def sensitivity(
        self,
        factor: str,
        at: Any = None,
        *,
        reference: Any = None,
        covariates: Any = None,
        strategy: Any = "mar",
        delta: Any = 0,
        level: float = 0.95,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Compare the arms at one visit, under several assumptions about those who left.

        Each missing reading at that visit is replaced by its mean, given the subject's other
        readings. The completed visit is regressed on the arm and the covariates, with the subjects'
        weights if tails are heavy. Standard errors are the jackknife's, with a refit without each
        subject, or each `cluster`. A posterior refuses this method.

        Parameters
        ----------
        factor : str
            The column of arms.
        at : mapping, optional
            The visit, as in `{"month": 8}`; by default the last. The planned visits are the
            table's distinct times, and a subject drops out after its last reading.
        reference : optional
            The arm to subtract, and whose mean the strategies borrow; by default the first.
        covariates : str or list of str, optional
            Columns of the model's mean that never change within a subject.
        strategy : str or list of str
            The mean that a subject follows. "mar" is its own arm's; "jump" is the reference arm's
            after dropout; "copy" is the reference arm's throughout; and "increments" is its own
            until dropout, with the reference arm's changes after. A gap before the last reading
            is always "mar".
        delta : float or list of float
            Added to the imputed values outside the reference arm, on the formula's scale.
        level : float
            The coverage of the intervals, which are normal.
        n_jobs : int, optional
            Workers for the refits; −1 is one a core.
        progress : bool, optional
            By default progress is shown once the refits have taken two seconds.

        Returns
        -------
        DataFrame
            A row for each `strategy`, `delta` and `contrast`, with the columns of `contrasts`. Its
            `attrs` count the subjects: `n_subjects`, `n_imputed`, and `n_left_out`, who had no
            reading. `hp.plot.tipping` draws it.
        """
        if not isinstance(self.solution, Solution):
            raise DataError(
                "A posterior has no sensitivity analysis, whose jackknife refits the model. Use "
                'posterior.model.fit(method="reml").sensitivity(...).'
            )
        question = Question(factor, at, reference, covariates, strategy, delta)
        return sensitivity(self.solution, question, level, n_jobs, progress)
