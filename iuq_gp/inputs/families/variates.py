"""Seeded uniform and gamma variates, and the gamma quantile that torch lacks."""

import torch
from torch import Tensor

_BLOCK = 2**16  # values a step: small enough to stay in the CPU's cache
_FAST_FROM = 2048  # for fewer values, one call to torch's own sampler is quicker
_HALLEY_STEPS = 4


def uniforms(shape: tuple[int, ...], generator: torch.Generator, dtype: torch.dtype) -> Tensor:
    """Uniform variates that are never 0 or 1."""
    values = torch.rand(shape, generator=generator, dtype=dtype, device=generator.device)
    return values.clamp_min_(torch.finfo(dtype).eps / 4)


def standard_gamma(shape: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """`batch × n` gamma variates of scale 1, for `batch × 1` shapes."""
    if shape.device.type != "cpu" or len(shape) * n < _FAST_FROM:
        return torch._standard_gamma(shape.expand(-1, n), generator)
    values = shape.new_empty(len(shape), n)
    rows = max(1, _BLOCK // n)
    for block, block_shape in zip(values.split(rows), shape.split(rows), strict=True):
        _marsaglia_tsang(block, block_shape, generator)
    return values


def log_standard_gamma(shape: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """The logs of gamma variates, exact even where the variates themselves would underflow."""
    boost = uniforms((len(shape), n), generator, shape.dtype).log_() / shape
    return standard_gamma(shape + 1, n, generator).log_() + boost


def _marsaglia_tsang(values: Tensor, shape: Tensor, generator: torch.Generator) -> None:
    """Fill `values` by one vectorised round of Marsaglia and Tsang's (2000) rejection method.

    torch's own sampler is a scalar loop on the CPU, so it only replaces the few rejections.
    """
    small = shape < 1
    raised = shape + small
    offset = raised - 1 / 3
    normal = torch.randn(values.shape, generator=generator, dtype=torch.float32, device="cpu")
    log_uniform = uniforms(values.shape, generator, torch.float32).log_()

    # Beyond a shape of 10⁵ under one proposal in 10⁶ is rejected, and float32 cannot tell which.
    bounded = offset.clamp_max(1e5).float()
    step = normal * (9 * bounded).rsqrt()
    log_ratio = step.log1p().sub_(step).mul_(3 * bounded)
    log_ratio.addcmul_((step * (-1 / 9)).add_(1 / 6), normal.square())
    rows, columns = (log_uniform < log_ratio).logical_not_().nonzero(as_tuple=True)

    values.copy_(normal).mul_((9 * offset).rsqrt()).add_(1).pow_(3).mul_(offset)
    values[rows, columns] = torch._standard_gamma(raised[rows, 0], generator)
    if small.any():
        boost = uniforms(values.shape, generator, values.dtype).log_().mul_(small / shape)
        values.mul_(boost.exp_()).clamp_min_(torch.finfo(values.dtype).tiny)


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
    log_target, sign = torch.where(upper, 1 - u, u).log(), 1 - 2 * upper.to(u)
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
