"""Cross-validation that keeps each subject's visits together."""

from skjoint.model_selection._comparison import compare_dynamic
from skjoint.model_selection._split import SubjectKFold, nest_visits
from skjoint.model_selection._validation import cross_val_predict_dynamic, cross_validate_dynamic

__all__ = [
    "SubjectKFold",
    "compare_dynamic",
    "cross_val_predict_dynamic",
    "cross_validate_dynamic",
    "nest_visits",
]
