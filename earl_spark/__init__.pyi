# Written from the settings' schema by scripts/write_stub.py.
from collections.abc import Iterable, Mapping
from datetime import date
from os import PathLike
from typing import Literal, Protocol

from earl_spark.api import BuiltCohort as BuiltCohort
from earl_spark.api import Result as Result
from earl_spark.engines.base import Frame
from earl_spark.errors import DataWarning as DataWarning
from earl_spark.errors import InputError as InputError
from earl_spark.results.record import JsonDict
from earl_spark.rules.rule import Rule as Rule
from earl_spark.tracking.loading import load_rule as load_rule
from earl_spark.version import __version__ as __version__
from earl_spark.workflows.evaluate import SavedRule

class Estimator(Protocol):
    def get_params(self) -> object: ...

def build_cohort(
    *,
    engine: str = "auto",
    as_of: date | str | None = None,
    tables: Mapping[str, object],
    arms: Mapping[str, object],
    washout_days: int = 183,
    enrollment_gap_days: int = 0,
    both_arms: Literal["first", "exclude"] = "first",
    common_period: bool = False,
    min_age: int | None = None,
    max_age: int | None = None,
    require: Iterable[Mapping[str, object]] = (),
    exclude: Iterable[Mapping[str, object]] = (),
    outcome: Mapping[str, object] | None = None,
    follow_up: Mapping[str, object] = {},
    min_follow_up_days: int = 0,
    features: Mapping[str, object] = {},
    negative_controls: Mapping[str, object] = {},
    member_columns: Iterable[str] = (),
    index_columns: Iterable[str] = (),
    duplicate_lines: Literal["once", "keep"] = "once",
    data_start: str | date | None = None,
    data_end: str | date | None = None,
    date_format: str | None = None,
) -> BuiltCohort:
    """Builds a cohort of new users from OMOP tables, or from tables of members, enrollment and events.

    With `as_of`, it has the features of the members who could start on that date, for a rule to score.

    Settings
    --------
    tables : Mapping[str, object], required
        omop, or members, enrollment and events. Each is a source, or {source: ..., columns: {id: ...}}.

        omop : object
            A folder of OMOP tables, table:SCHEMA, or each table by its name.
        drugs : Literal['drug_era', 'drug_exposure'] | None
            With omop: the table of drugs. By default drug_era, if there is one.
        members : Mapping[str, object] | None
            A row for each member: id, birth_date or birth_year, sex, death_date.
        enrollment : Mapping[str, object] | None
            A row for each span of coverage: id, start, end.
        events : Iterable[Mapping[str, object]]
            One table, or a list: id, date, code, domain, end_date, days_supply, amount, value, line_id.
        names : Mapping[str, object] | None
            What the report calls each code: code, name, domain.
    arms : Mapping[str, object], required
        Each arm's codes, by its name. Of two, the first is treated. Of more, it is the reference.
    washout_days : int, default 183
        Days of enrollment needed before the first exposure.
    enrollment_gap_days : int, default 0
        Spans are joined across this many uncovered days.
    both_arms : Literal['first', 'exclude'], default 'first'
        Whether those who ever use a second arm stay in their first, or leave.
    common_period : bool, default False
        Keep only index dates when every arm was in use.
    min_age : int | None
        The lowest age at the index date.
    max_age : int | None
        The highest age at the index date.
    require : Iterable[Mapping[str, object]]
        Code lists, each of which a member must have had.

        name : str | None
            What the attrition table calls it.
        within_days : int | None
            How far before the index date. By default, ever.
        at_least : int, default 1
            On how many different days the codes must appear.
        index_day : bool, default False
            Whether the index date itself counts.
    exclude : Iterable[Mapping[str, object]]
        Code lists, none of which a member may have had.

        name : str | None
            What the attrition table calls it.
        within_days : int | None
            How far before the index date. By default, ever.
        at_least : int, default 1
            On how many different days the codes must appear.
        index_day : bool, default False
            Whether the index date itself counts.
    outcome : Mapping[str, object] | None
        The codes of the event, or a sum over a window.

        death : bool, default True
            Whether death counts as the event. Otherwise it competes with it.
        sum : Literal['amount', 'count'] | None
            Add up the lines' amounts, or count the lines. Without codes, every line is taken.
        days : int | None
            With sum: the length of the window.
        name : str, default 'outcome'
            What the report calls it, and the column of a sum.
    follow_up : Mapping[str, object]
        How long the event is looked for.

        kind : Literal['on_treatment', 'intention_to_treat'], default 'intention_to_treat'
            Whether follow-up ends when the treatment does.
        start_day : int, default 1
            Follow-up starts so many days after the index date.
        gap_days : int, default 30
            On treatment: the most days without supply between refills.
        grace_days : int, default 30
            On treatment: how long it goes on after the last supply.
        death_grace_days : int | None
            A death so soon after enrollment ends still counts. By default, up to 62 days.
        days : int | None
            The longest follow-up. By default there is no limit.
    min_follow_up_days : int, default 0
        Those who could be followed for fewer days leave.
    features : Mapping[str, object]
        What is taken from before the index date.

        lookback_days : int, default 365
            How many days before the index date are looked at.
        domains : Iterable[str] | None
            Whose codes are features. By default all, or OMOP's condition, drug and procedure.
        diagnoses : Iterable[str] | None
            The domains whose codes on the index date are features. By default, by their names.
        exclude : Mapping[str, object] | None
            Codes that are no features.
        flags : Mapping[str, object]
            By name: 1 if any of its codes is seen.
        values : Mapping[str, object]
            By name: its codes' latest value.
    negative_controls : Mapping[str, object]
        By name: codes that the treatment cannot cause.
    member_columns : Iterable[str]
        Columns of the members to carry along, such as a region.
    index_columns : Iterable[str]
        Columns of the first exposure's line, such as a prescriber.
    duplicate_lines : Literal['once', 'keep'], default 'once'
        Whether identical lines count once in sums, or each time.
    data_start : str | date | None
        The first day of complete claims. By default, found.
    data_end : str | date | None
        The last day of complete claims. By default, found.
    date_format : str | None
        Of dates that are text, such as "%m/%d/%Y".
    """

def fit(
    df: Frame = None,
    *,
    better: Literal["higher", "lower"],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    cohort: Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treatment: str | None = None,
    treated: bool | int | float | str | None = None,
    arms: Iterable[bool | int | float | str] = (),
    stages: Iterable[Mapping[str, object]] = (),
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    followed: str | None = None,
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    competing_labels: Iterable[bool | int | float | str] | None = None,
    death: str | None = None,
    death_time: str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    calendar_time: str | None = None,
    covariates: Iterable[str] | None = None,
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    code_categories: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    biased_design: str | None = None,
    by: Iterable[str] = (),
    report_by: Iterable[str] = (),
    outcome_name: str | None = None,
    outcome_unit: str | None = None,
    treatment_cost: float | str | Mapping[str, object] = 0.0,
    must_treat: str | None = None,
    never_treat: str | Mapping[str, object] | None = None,
    keep_usual_below: float | None = None,
    sample_weight: str | None = None,
    missing: Literal["impute", "drop", "error"] = "impute",
    missing_values: Iterable[bool | int | float | str] | Mapping[str, object] = (),
    propensity: str | Estimator | Mapping[str, object] = {},
    outcome_model: str | Estimator | Mapping[str, object] = {},
    splitting: Literal["cross_fit", "paper", "none"] = "cross_fit",
    folds: int = 5,
    clip: float = 0.01,
    rule: Mapping[str, object] = {},
    compare: Iterable[Mapping[str, object]] = (),
    retrain: Mapping[str, object] = {},
    seed: int = 0,
    engine: Literal["auto", "spark", "local"] = "auto",
    fitting: Literal["auto", "grouped", "summed"] = "auto",
    task_memory_mb: float = 768,
    scratch: PathLike[str] | str | None = None,
    scratch_access: Literal["auto", "spark"] = "auto",
    resume: bool = False,
    weights_table: str | None = None,
    mlflow: bool | Mapping[str, object] | None = None,
) -> Result:
    """Learns a rule from a Spark, pandas, Polars or pyarrow table, or from `source`, and estimates its value.

    Settings
    --------
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    source : str | PathLike[str] | Mapping[str, object] | None
        The table to read, where no DataFrame is given.

        path : str | None
            A file, a folder or a URI.
        table : str | None
            A table in Spark's catalog.
        sql : str | None
            A Spark SQL query. Without Spark, its tables are files.
        format : str | None
            The format of the path, where its name does not tell.
        options : Mapping[str, object]
            Options of the reader, such as sep or sheet.
    cohort : Mapping[str, object] | None
        In place of source: builds the table from claims or OMOP tables. See build_cohort.
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treatment : str | None
        The column of the treatment given. Leave it out with stages.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    arms : Iterable[bool | int | float | str]
        In place of treated: 2 to 10 labels. The first is the reference.
    stages : Iterable[Mapping[str, object]]
        In place of treatment and covariates: a list of decisions.

        treatment : str, required
            The column of the treatment given at this decision.
        treated : bool | int | float | str | None
            Of two labels, the one for a score of 0 or more.
        arms : Iterable[bool | int | float | str]
            In place of treated: 2 to 10 labels. The first is the reference.
        covariates : Iterable[str]
            What is first known here. Earlier covariates and treatments are added.
        when : str | None
            A SQL predicate: who faces this decision. By default, all.
        at : float | None
            With time or followed: when the decision is made.
        rule_covariates : Iterable[str] | None
            What its rule may use. By default, all it sees.
        treatment_cost : float | str | Mapping[str, object], default 0.0
            What this treatment costs, or each arm.
        must_treat : str | None
            A SQL predicate: who always gets this treatment.
        never_treat : str | Mapping[str, object] | None
            Who never gets it, or each arm.
        propensity : str | Estimator | Mapping[str, object]
            In place of the run's, for this decision.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            column : str | Mapping[str, object] | None
                A column that holds the known chance of treatment, or one for each arm.
            constant : float | Mapping[str, object] | None
                The known chance, as in a trial, or each arm's.
        outcome_model : str | Estimator | Mapping[str, object]
            In place of the run's.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            treatment_terms : Iterable[str] | None
                For linear and logistic: the terms to multiply by the treatment. By default, terms.
            objective : Literal['fit', 'min_variance'], default 'fit'
                Whether to predict the outcome best, or to make the weights vary least.
        rule : Mapping[str, object]
            Changes to the run's rule, for this decision.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
    followed : str | None
        With reweight: a column of the time until a row was lost, or its outcome was whole.
    time : str | Mapping[str, object] | None
        For a censored outcome: the column of the time followed, or its start and end.

        start : str, required
            The column of the date on which follow-up starts.
        end : str, required
            The column of the date of the event, or of censoring.
        format : str | None
            How dates in text are written, such as %d/%m/%Y.
    event : str | None
        With time: the column that tells an event from censoring.
    event_label : bool | int | float | str | None
        The value of event that means an event. By default 1, true or yes.
    competing_labels : Iterable[bool | int | float | str] | None
        The values of event that end the chance of the event. Any others are censoring.
    death : str | None
        A column that is 1 for a death. Advice that would raise deaths is withheld.
    death_time : str | None
        With death and time: a column of the time until death, or until last seen alive.
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    calendar_time : str | None
        A column of when each patient started. It is adjusted for, and kept out of the rule.
    covariates : Iterable[str] | None
        The confounders. The nuisance models see these, and by.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    code_categories : Mapping[str, object]
        The categories of each code of a long list. By default, its first three characters.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    biased_design : str | None
        Why the cohort's design is biased, as build_cohort found. The check design fails.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    report_by : Iterable[str]
        Columns by which the report gives who is treated and the gain. No model sees them.
    outcome_name : str | None
        What the report calls the outcome, or its event.
    outcome_unit : str | None
        What the report calls the outcome's unit, or the time's, such as dollars or months.
    treatment_cost : float | str | Mapping[str, object], default 0.0
        What the treatment costs in the outcome's units, or each arm: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | Mapping[str, object] | None
        A SQL predicate: who never gets it, or one for each arm. It always wins.
    keep_usual_below : float | None
        Keep the usual treatment where the other's chance is below this.
    sample_weight : str | None
        A column of weights, 0 or more.
    missing : Literal['impute', 'drop', 'error'], default 'impute'
        For a missing covariate: the mean with an indicator, no row, or an error.
    missing_values : Iterable[bool | int | float | str] | Mapping[str, object]
        Values that stand for a missing one: a list for every column, or a list by column.
    propensity : str | Estimator | Mapping[str, object]
        The model of who is treated: auto, logistic, boosting or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        column : str | Mapping[str, object] | None
            A column that holds the known chance of treatment, or one for each arm.
        constant : float | Mapping[str, object] | None
            The known chance, as in a trial, or each arm's.
    outcome_model : str | Estimator | Mapping[str, object]
        The model of the outcome: auto, linear, logistic, boosting, none or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        treatment_terms : Iterable[str] | None
            For linear and logistic: the terms to multiply by the treatment. By default, terms.
        objective : Literal['fit', 'min_variance'], default 'fit'
            Whether to predict the outcome best, or to make the weights vary least.
    splitting : Literal['cross_fit', 'paper', 'none'], default 'cross_fit'
        The rows that a nuisance model learns from: the other folds, one fold, or all.
    folds : int, default 5
        Folds for the nuisance models.
    clip : float, default 0.01
        Propensities are held from clip to 1 − clip. Unset, it is lower for a rare arm.
    rule : Mapping[str, object]
        How the rule is learned.

        form : str, default 'auto'
            auto to choose, or risk, linear (with the kernels), tree or boosted.
        max_depth : int, default 2
            The most questions that a tree asks of a patient.
        min_leaf_rows : int, default 20
            The fewest patients in a leaf of any tree.
        method : Literal['earl', 'owl', 'q_learning', 'value_search'], default 'earl'
            EARL, or one of the methods that its paper compares it with.
        loss : Literal['logistic', 'exponential', 'hinge', 'squared_hinge', 'huber_hinge'], default 'logistic'
            The surrogate loss. OWL's default is hinge.
        objective : Literal['centered', 'paper'], default 'centered'
            Costs from the estimated effect, or from both AIPW scores as in the paper.
        lambdas : Iterable[float] | None
            The penalties to tune over, as in λ‖f‖².
        shifts : Iterable[float] | None
            The shifts s of the centered objective to tune over.
        cv_folds : int, default 5
            Folds for tuning and for the held-out value.
        kernel : Literal['linear', 'polynomial', 'radial'], default 'linear'
            Lets the score curve.
        kernel_parameters : Iterable[float] | None
            The degrees, or values of γ, to tune over.
        max_share : float | None
            Treat at most this share.
        l1_ratio : float, default 0
            0 is the ridge, 1 the lasso, between the elastic net.
        max_terms : int | None
            The most terms that the rule may have.
        permutations : int, default 0
            Permutations for each coefficient's p-value.
        min_group_rows : int, default 200
            A smaller subpopulation gets the whole population's rule.
        pooling : Literal['auto', 'none'], default 'auto'
            Whether a subpopulation's rule is shrunk toward the whole population's.
    compare : Iterable[Mapping[str, object]]
        For compare: a list of changes to rule. By default, every method.
    retrain : Mapping[str, object]
        For retrain: what a challenger must pass.

        min_gain : float, default 0
            The lower end of its gain over the champion must pass this.
        max_poor_overlap : float, default 0.2
            The most rows, as a share, with poor overlap.
        min_rows : int, default 500
            The fewest rows to train on.
        max_changed : float, default 0.5
            The most recommendations, as a share, to change.
    seed : int, default 0
        Decides the folds and samples, and seeds the learners.
    engine : Literal['auto', 'spark', 'local'], default 'auto'
        Where to run. auto is local for pandas or a small file, and otherwise Spark.
    fitting : Literal['auto', 'grouped', 'summed'], default 'auto'
        Whether a rule is fitted in one task, or by passes that sum over all rows.
    task_memory_mb : float, default 768
        What one task may use. It sizes the samples, and decides fitting: auto.
    scratch : PathLike[str] | str | None
        Where Spark keeps blocks of rows during a run.
    scratch_access : Literal['auto', 'spark'], default 'auto'
        auto lets workers on this machine map scratch files. spark reads as a cluster does.
    resume : bool, default False
        Use the finished weights of a run in output that was killed, and keep this one's.
    weights_table : str | None
        A catalog table to which the weights are appended.
    mlflow : bool | Mapping[str, object] | None
        Where to track the run, or true or false. An active run turns tracking on.

        tracking_uri : str | None
            The store. By default MLflow's, or a SQLite file.
        registry_uri : str | None
            The model registry, where it is not the store.
        experiment : str | None
            The experiment, which is created if need be.
        run_name : str | None
            The name of the MLflow run.
        registered_model : str | None
            The rule becomes a version of this model.
    """

def compare(
    df: Frame = None,
    *,
    better: Literal["higher", "lower"],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    cohort: Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treatment: str | None = None,
    treated: bool | int | float | str | None = None,
    arms: Iterable[bool | int | float | str] = (),
    stages: Iterable[Mapping[str, object]] = (),
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    followed: str | None = None,
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    competing_labels: Iterable[bool | int | float | str] | None = None,
    death: str | None = None,
    death_time: str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    calendar_time: str | None = None,
    covariates: Iterable[str] | None = None,
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    code_categories: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    biased_design: str | None = None,
    by: Iterable[str] = (),
    report_by: Iterable[str] = (),
    outcome_name: str | None = None,
    outcome_unit: str | None = None,
    treatment_cost: float | str | Mapping[str, object] = 0.0,
    must_treat: str | None = None,
    never_treat: str | Mapping[str, object] | None = None,
    keep_usual_below: float | None = None,
    sample_weight: str | None = None,
    missing: Literal["impute", "drop", "error"] = "impute",
    missing_values: Iterable[bool | int | float | str] | Mapping[str, object] = (),
    propensity: str | Estimator | Mapping[str, object] = {},
    outcome_model: str | Estimator | Mapping[str, object] = {},
    splitting: Literal["cross_fit", "paper", "none"] = "cross_fit",
    folds: int = 5,
    clip: float = 0.01,
    rule: Mapping[str, object] = {},
    compare: Iterable[Mapping[str, object]] = (),
    retrain: Mapping[str, object] = {},
    seed: int = 0,
    engine: Literal["auto", "spark", "local"] = "auto",
    fitting: Literal["auto", "grouped", "summed"] = "auto",
    task_memory_mb: float = 768,
    scratch: PathLike[str] | str | None = None,
    scratch_access: Literal["auto", "spark"] = "auto",
    resume: bool = False,
    weights_table: str | None = None,
    mlflow: bool | Mapping[str, object] | None = None,
) -> Result:
    """As `fit`, and the summary's `comparison` sets the rule beside those of the methods in `compare`.

    Settings
    --------
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    source : str | PathLike[str] | Mapping[str, object] | None
        The table to read, where no DataFrame is given.

        path : str | None
            A file, a folder or a URI.
        table : str | None
            A table in Spark's catalog.
        sql : str | None
            A Spark SQL query. Without Spark, its tables are files.
        format : str | None
            The format of the path, where its name does not tell.
        options : Mapping[str, object]
            Options of the reader, such as sep or sheet.
    cohort : Mapping[str, object] | None
        In place of source: builds the table from claims or OMOP tables. See build_cohort.
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treatment : str | None
        The column of the treatment given. Leave it out with stages.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    arms : Iterable[bool | int | float | str]
        In place of treated: 2 to 10 labels. The first is the reference.
    stages : Iterable[Mapping[str, object]]
        In place of treatment and covariates: a list of decisions.

        treatment : str, required
            The column of the treatment given at this decision.
        treated : bool | int | float | str | None
            Of two labels, the one for a score of 0 or more.
        arms : Iterable[bool | int | float | str]
            In place of treated: 2 to 10 labels. The first is the reference.
        covariates : Iterable[str]
            What is first known here. Earlier covariates and treatments are added.
        when : str | None
            A SQL predicate: who faces this decision. By default, all.
        at : float | None
            With time or followed: when the decision is made.
        rule_covariates : Iterable[str] | None
            What its rule may use. By default, all it sees.
        treatment_cost : float | str | Mapping[str, object], default 0.0
            What this treatment costs, or each arm.
        must_treat : str | None
            A SQL predicate: who always gets this treatment.
        never_treat : str | Mapping[str, object] | None
            Who never gets it, or each arm.
        propensity : str | Estimator | Mapping[str, object]
            In place of the run's, for this decision.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            column : str | Mapping[str, object] | None
                A column that holds the known chance of treatment, or one for each arm.
            constant : float | Mapping[str, object] | None
                The known chance, as in a trial, or each arm's.
        outcome_model : str | Estimator | Mapping[str, object]
            In place of the run's.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            treatment_terms : Iterable[str] | None
                For linear and logistic: the terms to multiply by the treatment. By default, terms.
            objective : Literal['fit', 'min_variance'], default 'fit'
                Whether to predict the outcome best, or to make the weights vary least.
        rule : Mapping[str, object]
            Changes to the run's rule, for this decision.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
    followed : str | None
        With reweight: a column of the time until a row was lost, or its outcome was whole.
    time : str | Mapping[str, object] | None
        For a censored outcome: the column of the time followed, or its start and end.

        start : str, required
            The column of the date on which follow-up starts.
        end : str, required
            The column of the date of the event, or of censoring.
        format : str | None
            How dates in text are written, such as %d/%m/%Y.
    event : str | None
        With time: the column that tells an event from censoring.
    event_label : bool | int | float | str | None
        The value of event that means an event. By default 1, true or yes.
    competing_labels : Iterable[bool | int | float | str] | None
        The values of event that end the chance of the event. Any others are censoring.
    death : str | None
        A column that is 1 for a death. Advice that would raise deaths is withheld.
    death_time : str | None
        With death and time: a column of the time until death, or until last seen alive.
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    calendar_time : str | None
        A column of when each patient started. It is adjusted for, and kept out of the rule.
    covariates : Iterable[str] | None
        The confounders. The nuisance models see these, and by.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    code_categories : Mapping[str, object]
        The categories of each code of a long list. By default, its first three characters.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    biased_design : str | None
        Why the cohort's design is biased, as build_cohort found. The check design fails.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    report_by : Iterable[str]
        Columns by which the report gives who is treated and the gain. No model sees them.
    outcome_name : str | None
        What the report calls the outcome, or its event.
    outcome_unit : str | None
        What the report calls the outcome's unit, or the time's, such as dollars or months.
    treatment_cost : float | str | Mapping[str, object], default 0.0
        What the treatment costs in the outcome's units, or each arm: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | Mapping[str, object] | None
        A SQL predicate: who never gets it, or one for each arm. It always wins.
    keep_usual_below : float | None
        Keep the usual treatment where the other's chance is below this.
    sample_weight : str | None
        A column of weights, 0 or more.
    missing : Literal['impute', 'drop', 'error'], default 'impute'
        For a missing covariate: the mean with an indicator, no row, or an error.
    missing_values : Iterable[bool | int | float | str] | Mapping[str, object]
        Values that stand for a missing one: a list for every column, or a list by column.
    propensity : str | Estimator | Mapping[str, object]
        The model of who is treated: auto, logistic, boosting or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        column : str | Mapping[str, object] | None
            A column that holds the known chance of treatment, or one for each arm.
        constant : float | Mapping[str, object] | None
            The known chance, as in a trial, or each arm's.
    outcome_model : str | Estimator | Mapping[str, object]
        The model of the outcome: auto, linear, logistic, boosting, none or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        treatment_terms : Iterable[str] | None
            For linear and logistic: the terms to multiply by the treatment. By default, terms.
        objective : Literal['fit', 'min_variance'], default 'fit'
            Whether to predict the outcome best, or to make the weights vary least.
    splitting : Literal['cross_fit', 'paper', 'none'], default 'cross_fit'
        The rows that a nuisance model learns from: the other folds, one fold, or all.
    folds : int, default 5
        Folds for the nuisance models.
    clip : float, default 0.01
        Propensities are held from clip to 1 − clip. Unset, it is lower for a rare arm.
    rule : Mapping[str, object]
        How the rule is learned.

        form : str, default 'auto'
            auto to choose, or risk, linear (with the kernels), tree or boosted.
        max_depth : int, default 2
            The most questions that a tree asks of a patient.
        min_leaf_rows : int, default 20
            The fewest patients in a leaf of any tree.
        method : Literal['earl', 'owl', 'q_learning', 'value_search'], default 'earl'
            EARL, or one of the methods that its paper compares it with.
        loss : Literal['logistic', 'exponential', 'hinge', 'squared_hinge', 'huber_hinge'], default 'logistic'
            The surrogate loss. OWL's default is hinge.
        objective : Literal['centered', 'paper'], default 'centered'
            Costs from the estimated effect, or from both AIPW scores as in the paper.
        lambdas : Iterable[float] | None
            The penalties to tune over, as in λ‖f‖².
        shifts : Iterable[float] | None
            The shifts s of the centered objective to tune over.
        cv_folds : int, default 5
            Folds for tuning and for the held-out value.
        kernel : Literal['linear', 'polynomial', 'radial'], default 'linear'
            Lets the score curve.
        kernel_parameters : Iterable[float] | None
            The degrees, or values of γ, to tune over.
        max_share : float | None
            Treat at most this share.
        l1_ratio : float, default 0
            0 is the ridge, 1 the lasso, between the elastic net.
        max_terms : int | None
            The most terms that the rule may have.
        permutations : int, default 0
            Permutations for each coefficient's p-value.
        min_group_rows : int, default 200
            A smaller subpopulation gets the whole population's rule.
        pooling : Literal['auto', 'none'], default 'auto'
            Whether a subpopulation's rule is shrunk toward the whole population's.
    compare : Iterable[Mapping[str, object]]
        For compare: a list of changes to rule. By default, every method.
    retrain : Mapping[str, object]
        For retrain: what a challenger must pass.

        min_gain : float, default 0
            The lower end of its gain over the champion must pass this.
        max_poor_overlap : float, default 0.2
            The most rows, as a share, with poor overlap.
        min_rows : int, default 500
            The fewest rows to train on.
        max_changed : float, default 0.5
            The most recommendations, as a share, to change.
    seed : int, default 0
        Decides the folds and samples, and seeds the learners.
    engine : Literal['auto', 'spark', 'local'], default 'auto'
        Where to run. auto is local for pandas or a small file, and otherwise Spark.
    fitting : Literal['auto', 'grouped', 'summed'], default 'auto'
        Whether a rule is fitted in one task, or by passes that sum over all rows.
    task_memory_mb : float, default 768
        What one task may use. It sizes the samples, and decides fitting: auto.
    scratch : PathLike[str] | str | None
        Where Spark keeps blocks of rows during a run.
    scratch_access : Literal['auto', 'spark'], default 'auto'
        auto lets workers on this machine map scratch files. spark reads as a cluster does.
    resume : bool, default False
        Use the finished weights of a run in output that was killed, and keep this one's.
    weights_table : str | None
        A catalog table to which the weights are appended.
    mlflow : bool | Mapping[str, object] | None
        Where to track the run, or true or false. An active run turns tracking on.

        tracking_uri : str | None
            The store. By default MLflow's, or a SQLite file.
        registry_uri : str | None
            The model registry, where it is not the store.
        experiment : str | None
            The experiment, which is created if need be.
        run_name : str | None
            The name of the MLflow run.
        registered_model : str | None
            The rule becomes a version of this model.
    """

def evaluate(
    df: Frame = None,
    *,
    rule: SavedRule | None = None,
    guideline: str | None = None,
    better: Literal["higher", "lower"],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    cohort: Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treatment: str | None = None,
    treated: bool | int | float | str | None = None,
    arms: Iterable[bool | int | float | str] = (),
    stages: Iterable[Mapping[str, object]] = (),
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    followed: str | None = None,
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    competing_labels: Iterable[bool | int | float | str] | None = None,
    death: str | None = None,
    death_time: str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    calendar_time: str | None = None,
    covariates: Iterable[str] | None = None,
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    code_categories: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    biased_design: str | None = None,
    by: Iterable[str] = (),
    report_by: Iterable[str] = (),
    outcome_name: str | None = None,
    outcome_unit: str | None = None,
    treatment_cost: float | str | Mapping[str, object] = 0.0,
    must_treat: str | None = None,
    never_treat: str | Mapping[str, object] | None = None,
    keep_usual_below: float | None = None,
    sample_weight: str | None = None,
    missing: Literal["impute", "drop", "error"] = "impute",
    missing_values: Iterable[bool | int | float | str] | Mapping[str, object] = (),
    propensity: str | Estimator | Mapping[str, object] = {},
    outcome_model: str | Estimator | Mapping[str, object] = {},
    splitting: Literal["cross_fit", "paper", "none"] = "cross_fit",
    folds: int = 5,
    clip: float = 0.01,
    compare: Iterable[Mapping[str, object]] = (),
    retrain: Mapping[str, object] = {},
    seed: int = 0,
    engine: Literal["auto", "spark", "local"] = "auto",
    fitting: Literal["auto", "grouped", "summed"] = "auto",
    task_memory_mb: float = 768,
    scratch: PathLike[str] | str | None = None,
    scratch_access: Literal["auto", "spark"] = "auto",
    resume: bool = False,
    weights_table: str | None = None,
    mlflow: bool | Mapping[str, object] | None = None,
) -> Result:
    """Estimates the value of `rule` (a Rule, a path or a model URI), or of treating where `guideline` is true.

    Settings
    --------
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    source : str | PathLike[str] | Mapping[str, object] | None
        The table to read, where no DataFrame is given.

        path : str | None
            A file, a folder or a URI.
        table : str | None
            A table in Spark's catalog.
        sql : str | None
            A Spark SQL query. Without Spark, its tables are files.
        format : str | None
            The format of the path, where its name does not tell.
        options : Mapping[str, object]
            Options of the reader, such as sep or sheet.
    cohort : Mapping[str, object] | None
        In place of source: builds the table from claims or OMOP tables. See build_cohort.
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treatment : str | None
        The column of the treatment given. Leave it out with stages.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    arms : Iterable[bool | int | float | str]
        In place of treated: 2 to 10 labels. The first is the reference.
    stages : Iterable[Mapping[str, object]]
        In place of treatment and covariates: a list of decisions.

        treatment : str, required
            The column of the treatment given at this decision.
        treated : bool | int | float | str | None
            Of two labels, the one for a score of 0 or more.
        arms : Iterable[bool | int | float | str]
            In place of treated: 2 to 10 labels. The first is the reference.
        covariates : Iterable[str]
            What is first known here. Earlier covariates and treatments are added.
        when : str | None
            A SQL predicate: who faces this decision. By default, all.
        at : float | None
            With time or followed: when the decision is made.
        rule_covariates : Iterable[str] | None
            What its rule may use. By default, all it sees.
        treatment_cost : float | str | Mapping[str, object], default 0.0
            What this treatment costs, or each arm.
        must_treat : str | None
            A SQL predicate: who always gets this treatment.
        never_treat : str | Mapping[str, object] | None
            Who never gets it, or each arm.
        propensity : str | Estimator | Mapping[str, object]
            In place of the run's, for this decision.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            column : str | Mapping[str, object] | None
                A column that holds the known chance of treatment, or one for each arm.
            constant : float | Mapping[str, object] | None
                The known chance, as in a trial, or each arm's.
        outcome_model : str | Estimator | Mapping[str, object]
            In place of the run's.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            treatment_terms : Iterable[str] | None
                For linear and logistic: the terms to multiply by the treatment. By default, terms.
            objective : Literal['fit', 'min_variance'], default 'fit'
                Whether to predict the outcome best, or to make the weights vary least.
        rule : Mapping[str, object]
            Changes to the run's rule, for this decision.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
    followed : str | None
        With reweight: a column of the time until a row was lost, or its outcome was whole.
    time : str | Mapping[str, object] | None
        For a censored outcome: the column of the time followed, or its start and end.

        start : str, required
            The column of the date on which follow-up starts.
        end : str, required
            The column of the date of the event, or of censoring.
        format : str | None
            How dates in text are written, such as %d/%m/%Y.
    event : str | None
        With time: the column that tells an event from censoring.
    event_label : bool | int | float | str | None
        The value of event that means an event. By default 1, true or yes.
    competing_labels : Iterable[bool | int | float | str] | None
        The values of event that end the chance of the event. Any others are censoring.
    death : str | None
        A column that is 1 for a death. Advice that would raise deaths is withheld.
    death_time : str | None
        With death and time: a column of the time until death, or until last seen alive.
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    calendar_time : str | None
        A column of when each patient started. It is adjusted for, and kept out of the rule.
    covariates : Iterable[str] | None
        The confounders. The nuisance models see these, and by.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    code_categories : Mapping[str, object]
        The categories of each code of a long list. By default, its first three characters.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    biased_design : str | None
        Why the cohort's design is biased, as build_cohort found. The check design fails.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    report_by : Iterable[str]
        Columns by which the report gives who is treated and the gain. No model sees them.
    outcome_name : str | None
        What the report calls the outcome, or its event.
    outcome_unit : str | None
        What the report calls the outcome's unit, or the time's, such as dollars or months.
    treatment_cost : float | str | Mapping[str, object], default 0.0
        What the treatment costs in the outcome's units, or each arm: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | Mapping[str, object] | None
        A SQL predicate: who never gets it, or one for each arm. It always wins.
    keep_usual_below : float | None
        Keep the usual treatment where the other's chance is below this.
    sample_weight : str | None
        A column of weights, 0 or more.
    missing : Literal['impute', 'drop', 'error'], default 'impute'
        For a missing covariate: the mean with an indicator, no row, or an error.
    missing_values : Iterable[bool | int | float | str] | Mapping[str, object]
        Values that stand for a missing one: a list for every column, or a list by column.
    propensity : str | Estimator | Mapping[str, object]
        The model of who is treated: auto, logistic, boosting or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        column : str | Mapping[str, object] | None
            A column that holds the known chance of treatment, or one for each arm.
        constant : float | Mapping[str, object] | None
            The known chance, as in a trial, or each arm's.
    outcome_model : str | Estimator | Mapping[str, object]
        The model of the outcome: auto, linear, logistic, boosting, none or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        treatment_terms : Iterable[str] | None
            For linear and logistic: the terms to multiply by the treatment. By default, terms.
        objective : Literal['fit', 'min_variance'], default 'fit'
            Whether to predict the outcome best, or to make the weights vary least.
    splitting : Literal['cross_fit', 'paper', 'none'], default 'cross_fit'
        The rows that a nuisance model learns from: the other folds, one fold, or all.
    folds : int, default 5
        Folds for the nuisance models.
    clip : float, default 0.01
        Propensities are held from clip to 1 − clip. Unset, it is lower for a rare arm.
    compare : Iterable[Mapping[str, object]]
        For compare: a list of changes to rule. By default, every method.
    retrain : Mapping[str, object]
        For retrain: what a challenger must pass.

        min_gain : float, default 0
            The lower end of its gain over the champion must pass this.
        max_poor_overlap : float, default 0.2
            The most rows, as a share, with poor overlap.
        min_rows : int, default 500
            The fewest rows to train on.
        max_changed : float, default 0.5
            The most recommendations, as a share, to change.
    seed : int, default 0
        Decides the folds and samples, and seeds the learners.
    engine : Literal['auto', 'spark', 'local'], default 'auto'
        Where to run. auto is local for pandas or a small file, and otherwise Spark.
    fitting : Literal['auto', 'grouped', 'summed'], default 'auto'
        Whether a rule is fitted in one task, or by passes that sum over all rows.
    task_memory_mb : float, default 768
        What one task may use. It sizes the samples, and decides fitting: auto.
    scratch : PathLike[str] | str | None
        Where Spark keeps blocks of rows during a run.
    scratch_access : Literal['auto', 'spark'], default 'auto'
        auto lets workers on this machine map scratch files. spark reads as a cluster does.
    resume : bool, default False
        Use the finished weights of a run in output that was killed, and keep this one's.
    weights_table : str | None
        A catalog table to which the weights are appended.
    mlflow : bool | Mapping[str, object] | None
        Where to track the run, or true or false. An active run turns tracking on.

        tracking_uri : str | None
            The store. By default MLflow's, or a SQLite file.
        registry_uri : str | None
            The model registry, where it is not the store.
        experiment : str | None
            The experiment, which is created if need be.
        run_name : str | None
            The name of the MLflow run.
        registered_model : str | None
            The rule becomes a version of this model.
    """

def retrain(
    df: Frame = None,
    *,
    better: Literal["higher", "lower"],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    cohort: Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treatment: str | None = None,
    treated: bool | int | float | str | None = None,
    arms: Iterable[bool | int | float | str] = (),
    stages: Iterable[Mapping[str, object]] = (),
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    followed: str | None = None,
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    competing_labels: Iterable[bool | int | float | str] | None = None,
    death: str | None = None,
    death_time: str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    calendar_time: str | None = None,
    covariates: Iterable[str] | None = None,
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    code_categories: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    biased_design: str | None = None,
    by: Iterable[str] = (),
    report_by: Iterable[str] = (),
    outcome_name: str | None = None,
    outcome_unit: str | None = None,
    treatment_cost: float | str | Mapping[str, object] = 0.0,
    must_treat: str | None = None,
    never_treat: str | Mapping[str, object] | None = None,
    keep_usual_below: float | None = None,
    sample_weight: str | None = None,
    missing: Literal["impute", "drop", "error"] = "impute",
    missing_values: Iterable[bool | int | float | str] | Mapping[str, object] = (),
    propensity: str | Estimator | Mapping[str, object] = {},
    outcome_model: str | Estimator | Mapping[str, object] = {},
    splitting: Literal["cross_fit", "paper", "none"] = "cross_fit",
    folds: int = 5,
    clip: float = 0.01,
    rule: Mapping[str, object] = {},
    compare: Iterable[Mapping[str, object]] = (),
    retrain: Mapping[str, object] = {},
    seed: int = 0,
    engine: Literal["auto", "spark", "local"] = "auto",
    fitting: Literal["auto", "grouped", "summed"] = "auto",
    task_memory_mb: float = 768,
    scratch: PathLike[str] | str | None = None,
    scratch_access: Literal["auto", "spark"] = "auto",
    resume: bool = False,
    weights_table: str | None = None,
    mlflow: bool | Mapping[str, object] | None = None,
) -> JsonDict:
    """Trains a challenger, and promotes it if it passes the gates. Returns the summary, with `retrain`.

    Settings
    --------
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    source : str | PathLike[str] | Mapping[str, object] | None
        The table to read, where no DataFrame is given.

        path : str | None
            A file, a folder or a URI.
        table : str | None
            A table in Spark's catalog.
        sql : str | None
            A Spark SQL query. Without Spark, its tables are files.
        format : str | None
            The format of the path, where its name does not tell.
        options : Mapping[str, object]
            Options of the reader, such as sep or sheet.
    cohort : Mapping[str, object] | None
        In place of source: builds the table from claims or OMOP tables. See build_cohort.
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treatment : str | None
        The column of the treatment given. Leave it out with stages.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    arms : Iterable[bool | int | float | str]
        In place of treated: 2 to 10 labels. The first is the reference.
    stages : Iterable[Mapping[str, object]]
        In place of treatment and covariates: a list of decisions.

        treatment : str, required
            The column of the treatment given at this decision.
        treated : bool | int | float | str | None
            Of two labels, the one for a score of 0 or more.
        arms : Iterable[bool | int | float | str]
            In place of treated: 2 to 10 labels. The first is the reference.
        covariates : Iterable[str]
            What is first known here. Earlier covariates and treatments are added.
        when : str | None
            A SQL predicate: who faces this decision. By default, all.
        at : float | None
            With time or followed: when the decision is made.
        rule_covariates : Iterable[str] | None
            What its rule may use. By default, all it sees.
        treatment_cost : float | str | Mapping[str, object], default 0.0
            What this treatment costs, or each arm.
        must_treat : str | None
            A SQL predicate: who always gets this treatment.
        never_treat : str | Mapping[str, object] | None
            Who never gets it, or each arm.
        propensity : str | Estimator | Mapping[str, object]
            In place of the run's, for this decision.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            column : str | Mapping[str, object] | None
                A column that holds the known chance of treatment, or one for each arm.
            constant : float | Mapping[str, object] | None
                The known chance, as in a trial, or each arm's.
        outcome_model : str | Estimator | Mapping[str, object]
            In place of the run's.

            learner : str | Estimator, default 'auto'
                A built-in name, a scikit-learn estimator, or the import path of its class.
            params : Mapping[str, object]
                The arguments of a learner named by its import path.
            terms : Iterable[str] | None
                For linear and logistic: terms such as age, age:sex and age^2.
            penalty : float, default 0
                For linear and logistic: a ridge on standardized terms.
            treatment_terms : Iterable[str] | None
                For linear and logistic: the terms to multiply by the treatment. By default, terms.
            objective : Literal['fit', 'min_variance'], default 'fit'
                Whether to predict the outcome best, or to make the weights vary least.
        rule : Mapping[str, object]
            Changes to the run's rule, for this decision.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
    followed : str | None
        With reweight: a column of the time until a row was lost, or its outcome was whole.
    time : str | Mapping[str, object] | None
        For a censored outcome: the column of the time followed, or its start and end.

        start : str, required
            The column of the date on which follow-up starts.
        end : str, required
            The column of the date of the event, or of censoring.
        format : str | None
            How dates in text are written, such as %d/%m/%Y.
    event : str | None
        With time: the column that tells an event from censoring.
    event_label : bool | int | float | str | None
        The value of event that means an event. By default 1, true or yes.
    competing_labels : Iterable[bool | int | float | str] | None
        The values of event that end the chance of the event. Any others are censoring.
    death : str | None
        A column that is 1 for a death. Advice that would raise deaths is withheld.
    death_time : str | None
        With death and time: a column of the time until death, or until last seen alive.
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    calendar_time : str | None
        A column of when each patient started. It is adjusted for, and kept out of the rule.
    covariates : Iterable[str] | None
        The confounders. The nuisance models see these, and by.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    code_categories : Mapping[str, object]
        The categories of each code of a long list. By default, its first three characters.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    biased_design : str | None
        Why the cohort's design is biased, as build_cohort found. The check design fails.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    report_by : Iterable[str]
        Columns by which the report gives who is treated and the gain. No model sees them.
    outcome_name : str | None
        What the report calls the outcome, or its event.
    outcome_unit : str | None
        What the report calls the outcome's unit, or the time's, such as dollars or months.
    treatment_cost : float | str | Mapping[str, object], default 0.0
        What the treatment costs in the outcome's units, or each arm: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | Mapping[str, object] | None
        A SQL predicate: who never gets it, or one for each arm. It always wins.
    keep_usual_below : float | None
        Keep the usual treatment where the other's chance is below this.
    sample_weight : str | None
        A column of weights, 0 or more.
    missing : Literal['impute', 'drop', 'error'], default 'impute'
        For a missing covariate: the mean with an indicator, no row, or an error.
    missing_values : Iterable[bool | int | float | str] | Mapping[str, object]
        Values that stand for a missing one: a list for every column, or a list by column.
    propensity : str | Estimator | Mapping[str, object]
        The model of who is treated: auto, logistic, boosting or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        column : str | Mapping[str, object] | None
            A column that holds the known chance of treatment, or one for each arm.
        constant : float | Mapping[str, object] | None
            The known chance, as in a trial, or each arm's.
    outcome_model : str | Estimator | Mapping[str, object]
        The model of the outcome: auto, linear, logistic, boosting, none or an estimator.

        learner : str | Estimator, default 'auto'
            A built-in name, a scikit-learn estimator, or the import path of its class.
        params : Mapping[str, object]
            The arguments of a learner named by its import path.
        terms : Iterable[str] | None
            For linear and logistic: terms such as age, age:sex and age^2.
        penalty : float, default 0
            For linear and logistic: a ridge on standardized terms.
        treatment_terms : Iterable[str] | None
            For linear and logistic: the terms to multiply by the treatment. By default, terms.
        objective : Literal['fit', 'min_variance'], default 'fit'
            Whether to predict the outcome best, or to make the weights vary least.
    splitting : Literal['cross_fit', 'paper', 'none'], default 'cross_fit'
        The rows that a nuisance model learns from: the other folds, one fold, or all.
    folds : int, default 5
        Folds for the nuisance models.
    clip : float, default 0.01
        Propensities are held from clip to 1 − clip. Unset, it is lower for a rare arm.
    rule : Mapping[str, object]
        How the rule is learned.

        form : str, default 'auto'
            auto to choose, or risk, linear (with the kernels), tree or boosted.
        max_depth : int, default 2
            The most questions that a tree asks of a patient.
        min_leaf_rows : int, default 20
            The fewest patients in a leaf of any tree.
        method : Literal['earl', 'owl', 'q_learning', 'value_search'], default 'earl'
            EARL, or one of the methods that its paper compares it with.
        loss : Literal['logistic', 'exponential', 'hinge', 'squared_hinge', 'huber_hinge'], default 'logistic'
            The surrogate loss. OWL's default is hinge.
        objective : Literal['centered', 'paper'], default 'centered'
            Costs from the estimated effect, or from both AIPW scores as in the paper.
        lambdas : Iterable[float] | None
            The penalties to tune over, as in λ‖f‖².
        shifts : Iterable[float] | None
            The shifts s of the centered objective to tune over.
        cv_folds : int, default 5
            Folds for tuning and for the held-out value.
        kernel : Literal['linear', 'polynomial', 'radial'], default 'linear'
            Lets the score curve.
        kernel_parameters : Iterable[float] | None
            The degrees, or values of γ, to tune over.
        max_share : float | None
            Treat at most this share.
        l1_ratio : float, default 0
            0 is the ridge, 1 the lasso, between the elastic net.
        max_terms : int | None
            The most terms that the rule may have.
        permutations : int, default 0
            Permutations for each coefficient's p-value.
        min_group_rows : int, default 200
            A smaller subpopulation gets the whole population's rule.
        pooling : Literal['auto', 'none'], default 'auto'
            Whether a subpopulation's rule is shrunk toward the whole population's.
    compare : Iterable[Mapping[str, object]]
        For compare: a list of changes to rule. By default, every method.
    retrain : Mapping[str, object]
        For retrain: what a challenger must pass.

        min_gain : float, default 0
            The lower end of its gain over the champion must pass this.
        max_poor_overlap : float, default 0.2
            The most rows, as a share, with poor overlap.
        min_rows : int, default 500
            The fewest rows to train on.
        max_changed : float, default 0.5
            The most recommendations, as a share, to change.
    seed : int, default 0
        Decides the folds and samples, and seeds the learners.
    engine : Literal['auto', 'spark', 'local'], default 'auto'
        Where to run. auto is local for pandas or a small file, and otherwise Spark.
    fitting : Literal['auto', 'grouped', 'summed'], default 'auto'
        Whether a rule is fitted in one task, or by passes that sum over all rows.
    task_memory_mb : float, default 768
        What one task may use. It sizes the samples, and decides fitting: auto.
    scratch : PathLike[str] | str | None
        Where Spark keeps blocks of rows during a run.
    scratch_access : Literal['auto', 'spark'], default 'auto'
        auto lets workers on this machine map scratch files. spark reads as a cluster does.
    resume : bool, default False
        Use the finished weights of a run in output that was killed, and keep this one's.
    weights_table : str | None
        A catalog table to which the weights are appended.
    mlflow : bool | Mapping[str, object] | None
        Where to track the run, or true or false. An active run turns tracking on.

        tracking_uri : str | None
            The store. By default MLflow's, or a SQLite file.
        registry_uri : str | None
            The model registry, where it is not the store.
        experiment : str | None
            The experiment, which is created if need be.
        run_name : str | None
            The name of the MLflow run.
        registered_model : str | None
            The rule becomes a version of this model.
    """
