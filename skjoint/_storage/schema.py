"""The stored format: each kind of record, the class that holds it today, and its fields.

A pickle holds a record's name and fields, never its class, so a class may move or be renamed
freely. A change to a name or a field here needs its counterpart in ``migrations.py``.
"""

FORMAT = 3

# The key under which a stored record gives its name.
KIND = "__record__"

RECORDS: dict[str, tuple[str, str]] = {
    "Fit": (
        "_fitting.result:Fit",
        """
        specification parameters baseline events panel_edges covariance baseline_slopes
        log_likelihood converged singular method se history subjects n_measurements marker_sums
        median_visit_time fingerprints robust_ratios weights on_boundary first_time
        with_weightless jump_noise n_subjects n_clusters penalty n_saved recalibration
        """,
    ),
    "Recalibration": ("_fitting.result:Recalibration", "factors errors"),
    "JumpNoise": ("_fitting.jump_noise:JumpNoise", "counts stretch response root"),
    "History": ("_fitting.result:History", "log_likelihood distance n_nodes values"),
    "Subjects": ("_fitting.result:FittedSubjects", "ids effects deviations digests"),
    "Fingerprint": ("_fitting.fingerprints:Fingerprint", "name role mean deviation pattern"),
    # The estimates
    "Parameters": ("_model.parameters:Parameters", "fixed hazard root baseline"),
    "Slots": ("_model.time.slots:Slots", "times process stratum time_index n_processes n_strata"),
    "EventCounts": ("_model.time.slots:EventCounts", "slots counts"),
    "Breslow": ("_model.baselines.breslow:Breslow", "slots counts"),
    # Smooth baselines
    "SmoothDesign": ("_design.baselines:SmoothDesign", "name curves start end"),
    "SmoothBaseline": ("_model.baselines.smooth:SmoothBaseline", "curves span slots slot_widths"),
    "CurveBasis": ("_model.baselines.smooth:CurveBasis", "process stratum basis"),
    "WeibullBasis": ("_model.baselines.weibull:WeibullBasis", "unit"),
    "PiecewiseBasis": ("_model.baselines.piecewise:PiecewiseBasis", "knots"),
    "SplineBasis": ("_model.baselines.spline:SplineBasis", "knots degree"),
    # The model's design
    "Specification": (
        "_design.specification:Specification",
        """
        schema markers covariates formula_of_process associations strata cause_names processes
        is_block after_event ranges smooth truncation deviations spreads
        """,
    ),
    "Marker": ("_design.markers:Marker", "response mean dispersion"),
    "Response": ("_design.markers:Response", "expression state levels family label known"),
    "Known": ("_design.known:Known", "option sources"),
    "Predictor": (
        "_design.markers:Predictor",
        "fixed random fixed_scaling random_scaling unit centring",
    ),
    "Curves": (
        "_design.curves:Curves",
        "design operation time_col follow_up centre transform shift modifier",
    ),
    "Processes": ("_model.processes:Processes", "names states cause origin target"),
    "Strata": ("_design.intervals:Strata", "columns labels follow_up quotes"),
    # Associations
    "Associations": (
        "_design.associations.terms:Associations",
        """
        terms random_curves fixed_loadings random_loadings in_process mixing modifier_values
        nonlinear
        """,
    ),
    "AssociationTerm": (
        "_design.associations.terms:AssociationTerm",
        "name marker in_dispersion kind unit fixed modifier nonlinear centre spread",
    ),
    "NonlinearSignal": (
        "_design.associations.terms:NonlinearSignal",
        """
        name fixed random fixed_loadings random_loadings functions modifiers to_terms usual spread
        """,
    ),
    "Function": ("_model.nonlinear:Function", "name power knots"),
    # Formulas
    "Design": ("_formula.matrix:Design", "factors columns multipliers groups"),
    "Factor": ("_formula.factors:Factor", "expression state names full reduced levels coding"),
    "Expression": ("_formula.expressions:Expression", "text is_name"),
    # The user's data
    "Schema": (
        "_data.visits:Schema",
        """
        id_col time_col markers covariates kinds varying orders entry_col recurrent state_col
        companions
        """,
    ),
    "PlausibleRange": (
        "_data.alarms.ranges:PlausibleRange",
        "column low high median_low median_high",
    ),
}
