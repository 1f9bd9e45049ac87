"""The recipes of docs/integrations.md, as they stand there, with the real libraries."""

import importlib
import re
import struct
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import make_classification

import lipray

PAGE = Path(__file__).parents[2] / "docs" / "integrations.md"
X, y = make_classification(120, 4, flip_y=0, random_state=0)
RATE = {"rate": lipray.Float(1e-3, 0.3, log=True)}
ROUNDS = 6

pytestmark = pytest.mark.filterwarnings("ignore", "error::lipray.LiprayWarning")


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    for name in ("MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK", "HF_HUB_DISABLE_TELEMETRY", "HF_HUB_OFFLINE"):
        monkeypatch.setenv(name, "true")
    monkeypatch.chdir(tmp_path)


def recipe(heading, *libraries):
    """What the code under this heading defines."""
    code = re.search(rf"^### {heading}\n.*?^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE)[1]
    names = {name: importlib.import_module(name) for name in ("lipray", *libraries)}
    exec(code, names)
    return list(names.values())[-1]


def assert_stops_early(train, reports=ROUNDS, **options):
    """`train` takes a rate and a list, to which it adds an entry for each round that it runs."""
    rounds = []
    result = lipray.minimize(lambda x: train(x["rate"], rounds), RATE, budget=12, method="random", seed=0, **options)
    assert {trial.status for trial in result.trials} == {"ok", "pruned"}
    assert len(rounds) == sum(len(trial.curve) for trial in result.trials) < 12 * reports
    assert len(result.best_trial.curve) == reports and result.best_trial.curve[-1][1] == pytest.approx(result.fun)
    return result


def test_cross_validation():
    from sklearn.base import BaseEstimator
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss
    from sklearn.model_selection import KFold

    cross_validated = recipe("Cross-validation", "sklearn", "numpy")

    def train(rate, rounds):
        class Scored(BaseEstimator):
            def fit(self, X, y):
                rounds.append(rate)
                self.model_ = LogisticRegression(C=rate).fit(X, y)

            def score(self, X, y):
                return log_loss(y, self.model_.predict_proba(X))

        return cross_validated(Scored(), X, y, KFold(ROUNDS))

    assert_stops_early(train)


def test_lightgbm():
    import lightgbm

    report = recipe("LightGBM")

    def train(rate, rounds):
        model = lightgbm.LGBMClassifier(n_estimators=ROUNDS, learning_rate=rate, n_jobs=1, verbose=-1)
        model.fit(X[:80], y[:80], eval_set=[(X[80:], y[80:])], callbacks=[lambda env: rounds.append(env), report])
        return model.best_score_["valid_0"]["binary_logloss"]

    assert_stops_early(train)


def test_xgboost():
    import xgboost

    report = recipe("XGBoost", "xgboost")

    def train(rate, rounds):
        class Count(xgboost.callback.TrainingCallback):
            def before_iteration(self, *_):
                rounds.append(rate)

        history = {}
        xgboost.train(
            {"objective": "binary:logistic", "eta": rate, "nthread": 1},
            xgboost.DMatrix(X[:80], y[:80]),
            ROUNDS,
            evals=[(xgboost.DMatrix(X[80:], y[80:]), "valid")],
            evals_result=history,
            callbacks=[Count(), report()],
        )
        return history["valid"]["logloss"][-1]

    assert_stops_early(train)


def linear_model(base):
    import torch

    class Model(base):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.zeros(X.shape[1], dtype=torch.float64))

        def forward(self, rows, labels):
            return {"loss": torch.nn.functional.binary_cross_entropy_with_logits(rows @ self.weights, labels)}

    return Model, [
        {"rows": row, "labels": label} for row, label in zip(torch.tensor(X), torch.tensor(y * 1.0), strict=True)
    ]


def test_lightning():
    import lightning
    import torch

    report = recipe("Lightning", "lightning")
    base, rows = linear_model(lightning.LightningModule)

    def train(rate, rounds):
        class Module(base):
            def training_step(self, batch, index):
                rounds.append(rate)
                return self(**batch)

            def validation_step(self, batch, index):
                self.log("val_loss", self(**batch)["loss"])

            def configure_optimizers(self):
                return torch.optim.SGD(self.parameters(), rate)

        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=ROUNDS, callbacks=[report()], **quiet)
        trainer.fit(Module(), *(torch.utils.data.DataLoader(part, 80) for part in (rows[:80], rows[80:])))
        return trainer.callback_metrics["val_loss"]

    assert_stops_early(train)


def test_hugging_face():
    import torch
    import transformers

    report = recipe("Hugging Face", "transformers")
    model, rows = linear_model(torch.nn.Module)

    def train(rate, rounds):
        class Count(transformers.TrainerCallback):
            def on_epoch_begin(self, *_, **__):
                rounds.append(rate)

        arguments = transformers.TrainingArguments(
            num_train_epochs=ROUNDS,
            learning_rate=rate,
            per_device_train_batch_size=80,
            per_device_eval_batch_size=80,
            eval_strategy="epoch",
            save_strategy="no",
            report_to="none",
            use_cpu=True,
        )
        trainer = transformers.Trainer(model(), arguments, None, rows[:80], rows[80:], callbacks=[Count(), report()])
        trainer.train()
        return trainer.state.log_history[-2]["eval_loss"]

    assert_stops_early(train)


def decays(rate, rounds):
    for epoch in range(ROUNDS):
        rounds.append(rate)
        lipray.current_trial().report(loss := np.exp(-rate * (1 + epoch)))
    return loss


def test_mlflow(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "mlruns").as_uri())
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")  # a database needs more than mlflow-skinny
    import mlflow

    result = assert_stops_early(decays, callback=recipe("MLflow", "mlflow"))
    runs = {run.info.run_name: run.data for run in mlflow.search_runs(output_format="list")}
    for trial in result.trials:
        logged = runs[f"trial {trial.id}"]
        assert (logged.tags["status"], logged.metrics.get("value")) == (trial.status, trial.value)
        assert float(logged.params["rate"]) == trial.x["rate"]


def test_tensorboard():
    from tensorboardX.proto.event_pb2 import Event

    for trial in assert_stops_early(decays, callback=recipe("TensorBoard", "tensorboardX")).trials:
        (path,) = Path("runs", str(trial.id)).iterdir()
        data, events = path.read_bytes(), []
        while data:  # each record is a length, its checksum, an event and its checksum
            (length,) = struct.unpack_from("<Q", data)
            events.append(Event.FromString(data[12 : 12 + length]))
            data = data[16 + length :]
        logged = [(event.step, value.simple_value) for event in events for value in event.summary.value]
        np.testing.assert_allclose(logged, trial.curve, rtol=1e-6)
