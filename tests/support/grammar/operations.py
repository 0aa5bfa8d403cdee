"""The grammar's statements. Each changes ``h``, keeps its shape, and may read the row's ``u``.

``A`` and ``L`` are matrices, ``b`` and ``w`` vectors, ``keep`` a mask, ``order`` a permutation and
``d`` the size. ``{c}`` is a fresh coefficient, and `` ; `` a line break.
"""

from typing import NamedTuple


def _table(text):
    return [line.strip().replace(" ; ", "\n") for line in text.strip().splitlines()]


class Operations(NamedTuple):
    any_shape: list[str]
    last_axis: list[str]  # for a vector, or a batch of them
    vector: list[str]

    def suiting(self, size, batched):
        if not size:
            return self.any_shape
        return self.any_shape + self.last_axis + ([] if batched else self.vector)


LINEAR = Operations(
    _table("""
    h = {c} * h + b
    h = b - h / 1.5
    h = h * u + {c}
    h = h + torch.sin(u)
    h = torch.add(b, h, alpha={c})
    h = torch.sub(input=h, other=b, alpha={c})
    h = torch.rsub(h, b, alpha={c})
    h = torch.mul(other=h, input=w)
    h = torch.div(h, other=1 + w * w, rounding_mode=None)
    h = torch.addcmul(b, h, w, value={c})
    h = torch.addcmul(h, tensor1=w, tensor2=b, value={c})
    h = torch.addcdiv(h, tensor1=h, tensor2=2 + w * w, value={c})
    h = torch.lerp(h, b, {c})
    h = torch.lerp(b, end=h, weight=w)
    h = torch.where(keep, h, {c} * h + b)
    h = torch.where(u > 0, input=h, other=b)
    h = h.masked_fill(keep, {c})
    h = h.masked_fill(mask=~keep, value=0.0) + {c} * h
    h = torch.stack([h, {c} * h + b]).mean(dim=0)
    h = torch.stack(tensors=(h, -h), dim=-1)[..., 1]
    h = -h.to(torch.float64).contiguous()
    h = h.reshape(-1).view_as(h) + torch.ones_like(h)
    h = h.new_full(h.shape, {c}) * h
    h = h.clone().mul_({c}).add_(b, alpha={c})
    h = h.clone() ; h += b ; h *= {c}
    h = h.clone() ; h.view(-1).mul_({c})
    h = h.clone() ; alias = h[...] ; h -= b ; h = {c} * alias
    h = torch.zeros_like(h).copy_(h).neg_()
    h = torch.mul(h, {c}, out=torch.empty_like(h))
    out = torch.empty(h.shape) ; torch.add(h, b, alpha={c}, out=out) ; h = out
    h = F.dropout(h, 0.5, training=False)
    """),
    _table("""
    h = h @ A.T + b
    h = torch.matmul(other=A, input=h)
    h = F.linear(h, A, b)
    h = F.linear(input=h, weight=A, bias=w)
    h = torch.einsum("ij,...j->...i", A, h)
    h = torch.tensordot(h, A, dims=1)
    h = torch.linalg.solve(L, h.unsqueeze(-1)).squeeze(-1)
    h = torch.linalg.solve_triangular(L, B=h[..., None], upper=False)[..., 0]
    h = torch.cholesky_solve(h[..., None], L)[..., 0]
    h = F.conv1d(h.reshape(-1, 1, d), kernel, padding=1).reshape(h.shape)
    h = F.conv1d(h.reshape(-1, 1, d), kernel, bias=b[:1], padding="same").reshape(h.shape)
    h = F.pad(h, (1, 0))[..., :-1] + {c} * h
    h = F.pad(h, pad=(0, 1), value={c})[..., 1:] + {c} * h
    h = torch.diff(h, dim=-1, prepend=torch.ones_like(h[..., :1]))
    h = torch.diff(h, append={c} * h[..., :1])
    h = {c} * h.cumsum(-1)
    h = torch.roll(h, shifts=1, dims=-1)
    h = h.flip(-1)
    h = h[..., order]
    h = h.index_select(dim=-1, index=order)
    h = torch.gather(h, -1, order.expand(h.shape))
    h = h.index_fill(-1, order[:1], {c})
    h = h.index_add(-1, order, h, alpha={c})
    h = h.scatter(-1, order[:1].expand(h[..., :1].shape), value={c})
    h = torch.ones_like(h).scatter_add(-1, order.expand(h.shape), src=h)
    h = h - {c} * h.mean(-1, keepdim=True)
    h = torch.cat([h[..., 1:], {c} * h[..., :1] + 1], dim=-1)
    h = torch.stack(h.unbind(-1)[::-1], -1)
    h = torch.diag_embed(h).sum(-2) * w
    h = torch.fft.irfft({c} * torch.fft.rfft(h), n=d)
    h = h.clone() ; h[..., 0] = {c} * h[..., -1] + 1
    h = h.clone() ; h[..., :1] += {c}
    """),
    _table("""
    h = A @ h
    h = torch.mv(A, vec=h)
    h = torch.addmv(b, A, h, beta={c}, alpha={c})
    h = torch.addmv({c} * h, mat=A, vec=w)
    h = torch.addmv(input=h, vec=h, mat=A, beta=0)
    h = torch.addmm(b[None], h[None], A, beta={c}, alpha={c})[0]
    h = torch.addmm(h[:, None], mat1=A, mat2=w[:, None], alpha={c})[:, 0]
    h = torch.baddbmm(h[None, None], h[None, None], batch2=A[None], beta={c})[0, 0]
    h = torch.addr(A, h, vec2=w, alpha={c}).sum(1)
    h = torch.outer(w, h).diagonal() + {c} * torch.dot(h, b)
    h = torch.linalg.solve(A=L, B=h)
    h = torch.mv(A, h, out=torch.empty(d))
    h = b.clone().addmv_(A, h, beta={c})
    h = h.index_put((order[:1],), w[:1], accumulate=True)
    h = b.index_copy(0, order[:1], source=h[:1]) + {c} * h
    h = h.masked_scatter(keep, w)
    h = torch.take(h, order)
    h = h.clone() ; h[keep] = {c}
    out = torch.zeros(d) ; for i in range(d): out[i] = {c} * h[i - 1] ; h = out
    """),
)

NONLINEAR = Operations(
    _table("""
    h = torch.tanh(h)
    h = h + {c} * torch.sin(input=h)
    h = h / (1 + h * h)
    h = h.abs()
    h = h - torch.relu(h - 3.5)
    h = h.clamp(min=-4.0)
    h = torch.maximum(h, other=b)
    h = F.softplus(h, beta=2.0)
    h = F.leaky_relu(h.clone(), negative_slope=0.5, inplace=True)
    h = F.hardtanh(h, min_val=-5.0, max_val=5.0)
    h = {c} * h.to(int).to(h.dtype)
    h = 0.8 * h.to(dtype=torch.int32)
    h = h.long() + b
    h = h.type(torch.int64).double()
    h = h.to(torch.bool) * w + h.sign()
    h = torch.div(h, 0.7, rounding_mode="floor")
    h = h % 2.5
    h = torch.where(h > 0.3, h, {c} * h)
    h = h.masked_fill(h < -3, 0.0)
    h = torch.addcmul(b, tensor1=h, tensor2=h, value=0.05).clamp(-9, 9)
    h = torch.addcdiv(h, w, tensor2=1 + h * h)
    h = torch.lerp(b, w, weight=h.sigmoid())
    h = torch.lerp(h, b, weight=0.1 * h.tanh())
    h = h.clone().clamp_(max=2.0)
    h = h.clone() ; h.view(-1).tanh_()
    h = torch.tanh(h, out=torch.empty_like(h))
    h = torch.zeros(h.shape, dtype=torch.int64).copy_(h) + b
    h = h.clone() ; h[h > 1] = 1.0
    """),
    _table("""
    h = h.softmax(dim=-1) + h.sin()
    h = h / (1 + h.norm(dim=-1, keepdim=True))
    h = h.abs().sort(dim=-1, descending=True).values
    h = h.tanh().cumprod(-1)
    h = h.abs().cummax(-1)[0]
    h = h.sin() - h.logsumexp(-1, keepdim=True)
    h = b.expand(h.shape).scatter_reduce(-1, order.expand(h.shape), h, reduce="amax")
    """),
    _table("""
    h = torch.addmv(b, mat=torch.outer(h, w).tanh(), vec=h)
    h = torch.linalg.solve(L + torch.diag(h * h), w)
    h = h + b[(h[0] > 0).long() * (d - 1)]
    h = F.bilinear(h, h.tanh(), 0.3 * A.expand(d, d, d))
    """),
)


class Habit(NamedTuple):
    """A statement of the transition; ``setup`` runs at each model call, and ``module`` once."""

    statement: str
    setup: str = ""
    module: str = ""
    linear: bool = True
    random: bool = False  # then the program has no fixed density


_LATE = "\nh = h + 1.5 * ({} > 2)"  # unseen by anything that records only the first two steps
HABITS = {
    "counter on self": Habit(
        "self.calls += 1" + _LATE.format("self.calls"), "self.calls = 0", "self = nn.Module()"
    ),
    "counter in a closure": Habit("nonlocal n\nn += 1" + _LATE.format("n"), "n = 0"),
    "global counter": Habit(
        "global N\nN += 1" + _LATE.format("N"), "global N\nN = 0", module="N = 0"
    ),
    "counter in a list": Habit("calls.append(0)" + _LATE.format("len(calls)"), "calls = []"),
    "iterator": Habit("h = h + next(pushes)", "pushes = iter([0, 0, 0, 2, -1, 0, 1])"),
    "itertools": Habit("k = next(ticks)" + _LATE.format("k"), "ticks = itertools.count()"),
    "counter in a tensor": Habit(
        "count.add_(1)" + _LATE.format("count"), "count.zero_()", "count = torch.zeros(())"
    ),
    "counter in an array": Habit(
        "tally[0] += 1" + _LATE.format("int(tally[0])"), "tally = np.zeros(1)"
    ),
    "scratch buffer": Habit("scratch.copy_(h)\nh = 0.9 * scratch", "scratch = torch.zeros(shape)"),
    "memory in a buffer": Habit(
        "lag = memory.clone()\nmemory.copy_(h)\nh = h + 0.3 * lag", "memory = torch.zeros(shape)"
    ),
    "memory in a list": Habit("past.append(h)\nh = h - 0.3 * past[-2:][0]", "past = []"),
    "branch on the row": Habit("if u > 0:\n    h = 0.5 * h + 1"),
    "row as a number": Habit("h = h * math.cos(float(u))"),
    "no_grad": Habit("with torch.no_grad():\n    h = 0.9 * h"),
    "inference_mode": Habit("with torch.inference_mode():\n    h = 0.9 * h\nh = h.clone()"),
    "detach": Habit("h = 0.5 * h + 0.4 * h.detach()"),
    "data": Habit("h = 0.9 * h.data"),
    "write to data": Habit("h = h.clone()\nh.data.mul_(0.5)"),
    "old Function": Habit("h = OldStyle.apply(h)"),
    "new Function": Habit("h = NewStyle.apply(h)"),
    "straight through": Habit("h = StraightThrough.apply(h)", linear=False),
    "linear TorchScript": Habit("h = scripted_line(h)"),
    "TorchScript": Habit("h = scripted_kink(h)", linear=False),
    "linear vmap": Habit("h = torch.vmap(lambda v: 0.9 * v + 0.1)(h[None])[0]"),
    "vmap": Habit("h = torch.vmap(torch.sin)(h[None])[0]", linear=False),
    "through NumPy": Habit("h = torch.as_tensor(np.sin(h.detach().numpy()))", linear=False),
    "dropout": Habit("h = drop(h)", module="drop = nn.Dropout(0.3)", linear=False, random=True),
    "torch noise": Habit("h = h + torch.randn(shape)", linear=False, random=True),
    "NumPy noise": Habit("h = h + np.random.normal()", linear=False, random=True),
    "NumPy generator": Habit(
        "h = h + rng.normal()", module="rng = np.random.default_rng(0)", linear=False, random=True
    ),
}

# Laws of a site with location {m} and scale {s}.
NORMALS = ["dist.Normal({m}, {s})", "dist.Normal(scale={s}, loc={m})"]
MULTIVARIATE = [
    "dist.MultivariateNormal({m}, scale_tril={s} * L)",
    "dist.MultivariateNormal({m}, {s} * L @ L.T)",
    "dist.MultivariateNormal({m}, precision_matrix=L @ L.T / {s})",
]
OTHER_LAWS = [
    "dist.StudentT(4.0, {m}, {s})",
    "dist.StudentT(df=5.0, loc={m}, scale={s} + {m}.sigmoid())",
    "dist.Laplace({m}, {s})",
    "dist.LogNormal({m}.tanh(), {s})",
    "dist.Normal({m}, {s} + {m}.sigmoid())",
    "Sharpened({m}, {s})",
]
COUNTS = "dist.Poisson(3 * {m}.sigmoid() + {s})"

# Further terms of the density, given the state x. None is quadratic, so none is Gaussian.
TERMS = [
    "pyro.factor({name}, -x.abs(){total})",
    "pyro.factor({name}, log_factor=-torch.log1p(x * x){total})",
    "pyro.sample({name}, dist.Delta(x, -x.abs(){total}, event_dim={event}), obs=x)",
    "pyro.sample({name}, dist.Delta(x, log_density=x.cos(){total}, event_dim={event}))",
]
