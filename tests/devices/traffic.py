"""What crosses between the host and a device in each round. `python -m tests.devices.traffic` prints the table."""

from statistics import median_low

from tests.devices.cases import solve
from tests.devices.runs import on_two_gpus, rounds_in

ROWS, COLUMNS = 2000, 20  # of each worker
TALL = {"shape": (2 * ROWS, COLUMNS), "density": 0.2}


def with_metric(metric):
    return {"method": "admm", "admm": {"metric": metric, "tau": 1, "max_iter": 10}, **TALL}


# A case, its changes, and the messages that its rounds are made of.
RUNS = {
    "proximal Newton": ("logistic", TALL, ("Evaluate", "Pose+EstimateCosts+FormHessian")),
    "proximal Newton, softmax": ("softmax", TALL, ("Evaluate", "FormHessian")),
    "proximal Newton, hinge": ("hinge", {"admm": {"max_iter": 5}, **TALL}, ("FormHessian",)),
    "proximal Newton, working set": ("working set", {"loss": "logistic", "alpha": 0.01}, ("Evaluate",)),
    "proximal Newton, block diagonal": ("block diagonal", {}, ("Evaluate", "FormBlockDiagonal")),
    "dual ascent": ("dual ascent", {"admm": {"max_iter": 8}}, ("Consensus",)),
    "paper, squared": ("paper", TALL, ("Consensus",)),
    "paper, logistic": ("paper on logistic", TALL, ("Consensus",)),
    "identity": ("logistic", with_metric("identity"), ("Consensus",)),
    "diagonal": ("logistic", with_metric("diagonal"), ("Consensus",)),
    "curvature": ("logistic", with_metric("curvature"), ("Consensus",)),
    "features": ("features", {}, ("Consensus",)),
}


def rounds_of(case, form, **changes):
    with on_two_gpus() as log:
        solve(case, form, **changes)
    return rounds_in(log)


def main():
    print("run | form | message | rounds | reads | bytes read | bytes sent; each as the median and the most")
    for name, (case, changes, messages) in RUNS.items():
        for form in ("dense-float64", "sparse-float64"):
            rounds = rounds_of(case, form, **changes)
            for message in messages:
                counts = [(each.reads, each.read, each.sent) for each in rounds if each.message == message]
                figures = (f"{median_low(column)} ({max(column)})" for column in zip(*counts, strict=True))
                print(name, form, message, len(counts), *figures, sep=" | ")


if __name__ == "__main__":
    main()
