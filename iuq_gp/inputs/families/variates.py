"""Seeded uniform, exponential and gamma variates, and the gamma quantile that torch lacks."""

import math

import numpy as np
import torch
from numpy.random import SFC64, Generator
from numpy.typing import NDArray
from torch import Tensor

_BLOCK = 2**17  # values a step: small enough to stay in the CPU's cache
_FAST_FROM = 4096  # for fewer values, one call to torch's own sampler is quicker
_HALLEY_STEPS = 4


def uniforms(shape: tuple[int, ...], generator: torch.Generator, dtype: torch.dtype) -> Tensor:
    """Uniform variates that are never 0 or 1."""
    values = torch.rand(shape, generator=generator, dtype=dtype, device=generator.device)
    return values.clamp_min_(torch.finfo(dtype).eps / 4)


def exponential_variates(mean: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """`batch × n` exponential variates, for `batch × 1` means."""
    if mean.device.type != "cpu" or len(mean) * n < _FAST_FROM:
        return (-uniforms((len(mean), n), generator, mean.dtype)).log1p_() * -mean
    return (
        torch.from_numpy(_in_numpy(generator).standard_exponential((len(mean), n)))
        .to(mean)
        .mul_(mean)
    )


def _in_numpy(generator: torch.Generator) -> Generator:
    # On the CPU, torch's samplers are scalar loops and its random bits cost twice NumPy's.
    return Generator(SFC64(torch.randint(2**62, (2,), generator=generator, device="cpu").tolist()))


def gamma_variates(shape: Tensor, scale: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """`batch × n` gamma variates, for `batch × 1` shapes and scales."""
    if shape.device.type != "cpu" or len(shape) * n < _FAST_FROM:
        return torch._standard_gamma(shape.expand(-1, n), generator).mul_(scale)
    rng = _in_numpy(generator)
    values = torch.from_numpy(np.empty((len(shape), n)))
    rows = max(1, _BLOCK // n)
    columns = (values, shape.double(), scale.double())
    for block, shapes, scales in zip(*(column.split(rows) for column in columns), strict=True):
        _marsaglia_tsang(block, shapes, scales, rng)
    values = values.to(shape)
    return values.clamp_min_(torch.finfo(shape.dtype).tiny * scale) if shape.min() < 1 else values


def log_standard_gamma(shape: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """The logs of gamma variates, exact even where the variates themselves would underflow."""
    boost = uniforms((len(shape), n), generator, shape.dtype).log_() / shape
    return gamma_variates(shape + 1, torch.ones_like(shape), n, generator).log_() + boost


def _marsaglia_tsang(values: Tensor, shape: Tensor, scale: Tensor, rng: Generator) -> None:
    """Fill `values` by one vectorised round of Marsaglia and Tsang's (2000) rejection method.

    NumPy's own sampler replaces the few rejections.
    """
    small = shape < 1
    raised = shape + small
    offset = raised - 1 / 3
    normal = _normals(values.shape, rng)

    # Beyond a shape of 10⁵ under one proposal in 10⁶ is rejected, and float32 cannot tell which.
    bounded = offset.clamp_max(1e5).float()
    step = normal * (9 * bounded).rsqrt()
    log_ratio = step.log1p().sub_(step).mul_(3 * bounded)
    log_ratio.addcmul_(step.mul_(-1 / 9).add_(1 / 6).mul_(normal), normal)
    rejected = _rejections(log_ratio.numpy().ravel(), rng)

    values.copy_(normal).mul_((9 * offset).rsqrt()).add_(1).pow_(3).mul_(offset * scale)
    rows = rejected // values.shape[1]
    values.numpy().put(rejected, rng.gamma(raised.numpy().take(rows), scale.numpy().take(rows)))
    if small.any():
        exponential = torch.from_numpy(rng.standard_exponential(values.shape))
        values.mul_(exponential.mul_(small / shape / -math.log(2)).exp2_())


def _normals(shape: torch.Size, rng: Generator) -> Tensor:
    """Float32 normals from 31 random bits each, by Box and Muller's method."""
    bits = rng.bit_generator.random_raw((shape.numel() + 1) // 2).view(np.int32).reshape(2, -1)
    table = torch.from_numpy(bits).bitwise_and_(2**31 - 1).float().add_(0.5).mul_(2**-31).numpy()
    angle, radius = table[0] * (2 * math.pi), np.sqrt(np.log(table[1]) * -2)
    np.multiply(np.cos(angle), radius, out=table[0])
    np.multiply(np.sin(angle), radius, out=table[1])
    return torch.from_numpy(table).view(-1)[: shape.numel()].view(shape)


def _rejections(log_ratio: NDArray[np.float32], rng: Generator) -> NDArray[np.intp]:
    """The indices of the rejected proposals, where a uniform exceeds the acceptance ratio.

    A uniform's first byte nearly always settles that it does not, so the rest is seldom drawn.
    """
    first = rng.bit_generator.random_raw(len(log_ratio) // 8 + 1).view(np.uint8)[: len(log_ratio)]
    undecided = np.flatnonzero(~(first < log_ratio * 256 + 255))  # since eˣ ≥ 1 + x
    uniform = (first[undecided] + rng.random(len(undecided))) / 256
    return undecided[~(uniform < np.exp(log_ratio[undecided]))]


def gamma_quantile(shape: Tensor, u: Tensor) -> Tensor:
    """The inverse distribution function of a gamma of scale 1, by Halley's method on log x."""
    shape, u = torch.broadcast_tensors(shape, u)
    # Wilson and Hilferty's cube is good in the body; the series' first term is a lower bound that
    # becomes exact in the left tail.
    cube_root = 1 - 1 / (9 * shape) + torch.special.ndtri(u) / (3 * shape.sqrt())
    log_cube = shape.log() + 3 * cube_root.clamp_min(1e-30).log()
    log_series = (u.log() + torch.lgamma(shape + 1)) / shape
    log_x = torch.maximum(log_cube, log_series)

    upper = u > 0.5
    log_target = torch.where(upper, 1 - u, u).log()
    sign = 1 - 2 * upper.to(u)
    log_gamma = torch.lgamma(shape)
    for _ in range(_HALLEY_STEPS):
        x = log_x.exp()
        # Each tail's own function keeps its precision; an argument of 0 returns at once.
        lower_tail = torch.special.gammainc(shape, x * ~upper)
        tail = torch.where(upper, torch.special.gammaincc(shape, x * upper), lower_tail)
        log_tail = tail.log()
        slope = sign * (shape * log_x - x - log_gamma - log_tail).exp()
        newton = (log_tail - log_target) / slope
        step = newton / (1 - newton * (shape - x - slope) / 2).clamp(0.5, 2)
        log_x = log_x - step.nan_to_num(0, 0, 0).clamp(-3, 3)
    log_x = torch.where(shape > 1e6, log_cube, torch.where(log_series < -40, log_series, log_x))
    return log_x.exp().clamp_min(torch.finfo(u.dtype).tiny)
