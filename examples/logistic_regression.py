"""Logistic regression with LQNSSO, on scikit-learn's breast cancer data or on a file of your own."""

import argparse
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer

from torch_sso import LQNSSO
from torch_sso_examples.data_files import DataError
from torch_sso_examples.sparse_files import read_sparse

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "path", nargs="?", type=Path, help="a LIBSVM file, or a .data file with .labels beside it"
)
parser.add_argument("--penalty", type=float, default=1e-4, help="the factor on the squared weights")
args = parser.parse_args()

if args.path is None:
    features, labels = (torch.tensor(array).double() for array in load_breast_cancer(return_X_y=True))
else:
    try:
        features, labels = read_sparse(args.path)
    except DataError as error:
        sys.exit(str(error))

weights = torch.zeros(features.shape[1], 1, dtype=torch.float64, requires_grad=True)
bias = torch.zeros(1, dtype=torch.float64, requires_grad=True)
optimizer = LQNSSO([weights, bias], max_iter=1000, tolerance_grad=1e-8)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    logits = (features @ weights)[:, 0] + bias
    loss = F.binary_cross_entropy_with_logits(logits, labels) + args.penalty * weights.square().sum()
    loss.backward()
    return loss


try:
    optimizer.step(closure)
except torch.OutOfMemoryError:
    sys.exit(f"The history of {len(weights):,} weights does not fit in memory. Use fewer features.")
report = optimizer.report
assert report is not None
accuracy = (((features @ weights)[:, 0] + bias > 0) == labels).double().mean()
print(f"{len(labels)} rows: loss {report.loss:.6f} after {report.evaluations} closure calls")
print(f"training accuracy {accuracy:.4f}. {report.advice}")
