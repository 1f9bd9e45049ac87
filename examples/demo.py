"""Tune an SVM on scikit-learn's digits, on two Ray actors, with a store. Run it again, and it resumes."""

import sys
from pathlib import Path

from sklearn.datasets import load_digits
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.svm import SVC

import lipray


class Accuracy:
    """Each actor builds one of these, so it loads the data once."""

    def __init__(self) -> None:
        self.images, self.labels = load_digits(return_X_y=True)

    def __call__(self, parameters: dict) -> dict:
        folds = StratifiedKFold(3, shuffle=True, random_state=0)
        return {"accuracy": cross_val_score(SVC(**parameters), self.images, self.labels, cv=folds).mean()}


SPACE = {
    "C": lipray.Float(1e-2, 1e3, log=True),
    "gamma": lipray.Float(1e-6, 1e-1, log=True),
    "kernel": lipray.Choice(["rbf", "poly"]),
    "degree": lipray.Int(2, 5, when="kernel == 'poly'"),
}

if __name__ == "__main__":
    store = Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo.db")
    result = lipray.optimize(
        Accuracy,
        SPACE,
        goals={"accuracy": "maximize"},
        best_possible=1,
        budget=60,
        workers=2,
        seed=0,
        ordered=True,
        store=store,
        progress=True,
    )
    if not result.success:
        sys.exit(1)
    shown = (
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}" for name, value in result.x.items()
    )
    print(f"best parameters:  {', '.join(shown)}")
    print(f"best accuracy:    {result.fun:.3f}")
    print(f"default accuracy: {Accuracy()({})['accuracy']:.3f}")
    print(result.message)
