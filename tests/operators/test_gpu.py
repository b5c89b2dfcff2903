"""The Triton kernels: interpreted and compiled anywhere, and run where there is a GPU."""

import os
import subprocess
import sys

import pytest
import torch
from support import GRIDS, SCANS, relative_error

import torchct as ct
from torchct.operators.backends import gpu

CPU = torch.device("cpu")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")


def test_the_interpreted_kernels_equal_the_reference():
    pytest.importorskip("triton")
    script = "import torch, torchct.operators.backends.gpu as g\n"
    script += "assert g.kernels_work(torch.device('cpu'))"
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True
    )


@pytest.mark.parametrize("spread", [False, True])
def test_the_kernels_compile_for_sm_80(spread):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    kinds = {torch.float32: "*fp32", torch.int32: "*i32", int: "i32", float: "fp32"}

    def kind(v):
        return tuple(map(kind, v)) if isinstance(v, tuple) else kinds[getattr(v, "dtype", type(v))]

    for plan in gpu.tiny_plans(CPU)[1:]:
        tensors = torch.zeros(1, *plan.table_shape), torch.zeros(1, *plan.values_shape)
        kernel, arguments = gpu.launch_arguments(plan.passes[0], *tensors, spread)
        named = dict(zip(kernel.arg_names, arguments, strict=True))
        fixed = {name: value for name, value in named.items() if name.isupper()}
        signature = {k: "constexpr" if k in fixed else kind(v) for k, v in named.items()}
        source = triton.compiler.ASTSource(kernel, signature, fixed)
        assert (
            ".target sm_80" in triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["ptx"]
        )


def test_wrong_kernels_are_noticed(monkeypatch):
    monkeypatch.setattr(gpu, "run_triton", lambda *a: 1.01 * gpu.run_reference(*a))
    with pytest.warns(UserWarning, match="disagree.*slower torch path"):
        assert not gpu.kernels_work.__wrapped__(CPU)


@needs_gpu
@pytest.mark.parametrize("make", [ct.Projector, ct.FBP])
@pytest.mark.parametrize("scan", SCANS)
def test_the_gpu_equals_the_cpu(make, scan):
    A = make(SCANS[scan], GRIDS["oblong"])
    assert gpu.kernels_work(torch.device("cuda", 0))
    for apply, shape in (A, A.input_shape), (A.T, A.output_shape):
        x = torch.rand(3, *shape)
        assert relative_error(apply(x.cuda()).cpu(), apply(x)) < 1e-4


@needs_gpu
@pytest.mark.parametrize("solver", [ct.ConjugateGradient(), ct.CoordinateDescent()])
def test_solves_on_the_gpu_equal_the_cpus(solver):
    A, noise = ct.Projector(SCANS["arc"], GRIDS["square"]), ct.ExponentialNoise(0.01)
    model = torch.nn.Sequential(ct.KLPWLS(noise, 1.0), ct.ImagePWLS(A, noise, 100.0, solver=solver))
    y = A(0.05 * torch.rand(A.input_shape, dtype=torch.float64))
    assert relative_error(model(y.cuda()).cpu(), model(y)) < 1e-6
