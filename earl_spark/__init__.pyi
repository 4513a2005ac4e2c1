# Written from the settings' schema by scripts/write_stub.py.
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Literal, Protocol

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

def fit(
    df: Frame = None,
    *,
    treatment: str,
    better: Literal["higher", "lower"],
    covariates: Iterable[str],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treated: bool | int | float | str | None = None,
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    by: Iterable[str] = (),
    treatment_cost: float | str = 0.0,
    must_treat: str | None = None,
    never_treat: str | None = None,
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
    treatment : str, required
        The column of the treatment given. It has two labels.
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    covariates : Iterable[str], required
        The confounders. The nuisance models see these, and by.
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
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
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
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    treatment_cost : float | str, default 0.0
        What the treatment costs, in the outcome's units: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | None
        A SQL predicate: who never gets it. It always wins.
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
        column : str | None
            A column that holds the known chance of treatment.
        constant : float | None
            The known chance, as in a trial.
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

        form : str, default 'linear'
            linear (with the kernels), tree, boosted, or auto to choose.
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
    treatment: str,
    better: Literal["higher", "lower"],
    covariates: Iterable[str],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treated: bool | int | float | str | None = None,
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    by: Iterable[str] = (),
    treatment_cost: float | str = 0.0,
    must_treat: str | None = None,
    never_treat: str | None = None,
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
    treatment : str, required
        The column of the treatment given. It has two labels.
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    covariates : Iterable[str], required
        The confounders. The nuisance models see these, and by.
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
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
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
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    treatment_cost : float | str, default 0.0
        What the treatment costs, in the outcome's units: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | None
        A SQL predicate: who never gets it. It always wins.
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
        column : str | None
            A column that holds the known chance of treatment.
        constant : float | None
            The known chance, as in a trial.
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

        form : str, default 'linear'
            linear (with the kernels), tree, boosted, or auto to choose.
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
    treatment: str,
    better: Literal["higher", "lower"],
    covariates: Iterable[str],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treated: bool | int | float | str | None = None,
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    by: Iterable[str] = (),
    treatment_cost: float | str = 0.0,
    must_treat: str | None = None,
    never_treat: str | None = None,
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
    treatment : str, required
        The column of the treatment given. It has two labels.
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    covariates : Iterable[str], required
        The confounders. The nuisance models see these, and by.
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
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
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
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    treatment_cost : float | str, default 0.0
        What the treatment costs, in the outcome's units: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | None
        A SQL predicate: who never gets it. It always wins.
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
        column : str | None
            A column that holds the known chance of treatment.
        constant : float | None
            The known chance, as in a trial.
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
    treatment: str,
    better: Literal["higher", "lower"],
    covariates: Iterable[str],
    source: str | PathLike[str] | Mapping[str, object] | None = None,
    filter: str | None = None,
    output: PathLike[str] | str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    treated: bool | int | float | str | None = None,
    outcome: str | None = None,
    outcome_label: bool | int | float | str | None = None,
    missing_outcome: Literal["error", "reweight"] = "error",
    time: str | Mapping[str, object] | None = None,
    event: str | None = None,
    event_label: bool | int | float | str | None = None,
    horizon: float | None = None,
    measure: Literal["restricted_mean", "event_free"] = "restricted_mean",
    categorical: Iterable[str] = (),
    code_names: Mapping[str, object] = {},
    rule_covariates: Iterable[str] | None = None,
    trusted: Iterable[str] = (),
    negative_controls: Iterable[str] = (),
    waive: Iterable[str] = (),
    by: Iterable[str] = (),
    treatment_cost: float | str = 0.0,
    must_treat: str | None = None,
    never_treat: str | None = None,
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
    treatment : str, required
        The column of the treatment given. It has two labels.
    better : Literal['higher', 'lower'], required
        Whether a higher or a lower outcome is good.
    covariates : Iterable[str], required
        The confounders. The nuisance models see these, and by.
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
    filter : str | None
        A Spark SQL predicate. Only rows that pass it are used.
    output : PathLike[str] | str | None
        A folder, in which each run gets a new one.
    id : str | None
        A column. Rows with one id share a fold, and standard errors cluster on it.
    cluster : str | None
        A column for standard errors to cluster on instead. Folds still follow id.
    treated : bool | int | float | str | None
        The label that a score of 0 or more recommends. By default 1 or true.
    outcome : str | None
        The column of the outcome: a number, or labels. Leave it out with time.
    outcome_label : bool | int | float | str | None
        The outcome's label that is 1. The others are 0.
    missing_outcome : Literal['error', 'reweight'], default 'error'
        Whether to refuse missing outcomes, or correct for who is lost.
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
    horizon : float | None
        With time: how long the outcome counts.
    measure : Literal['restricted_mean', 'event_free'], default 'restricted_mean'
        With time: event-free time up to the horizon, or no event by then.
    categorical : Iterable[str]
        Numeric or date columns to read as labels.
    code_names : Mapping[str, object]
        What the report calls each code of a list of codes.
    rule_covariates : Iterable[str] | None
        What the rule may use. By default, covariates.
    trusted : Iterable[str]
        Covariates to let through although they give away the treatment or the outcome.
    negative_controls : Iterable[str]
        Outcomes that the treatment cannot cause.
    waive : Iterable[str]
        Codes of checks that should only warn if they fail.
    by : Iterable[str]
        Each combination of these columns gets a rule of its own.
    treatment_cost : float | str, default 0.0
        What the treatment costs, in the outcome's units: a number or a column.
    must_treat : str | None
        A SQL predicate: who always gets the treatment.
    never_treat : str | None
        A SQL predicate: who never gets it. It always wins.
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
        column : str | None
            A column that holds the known chance of treatment.
        constant : float | None
            The known chance, as in a trial.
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

        form : str, default 'linear'
            linear (with the kernels), tree, boosted, or auto to choose.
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
