"""Both variants of LQNSSO with dense n × n matrices, written from their formulas."""

import torch


def span(vectors):
    left, values, _ = torch.linalg.svd(torch.stack([v / v.norm() for v in vectors], 1), full_matrices=False)
    return left[:, values > 1e-9]


class DenseAdaptive:
    """The iteration of docs/lqnsso-method.md for a fixed objective and Wolfe steps."""

    def __init__(self, gradient, history_size):
        self.history_size, self.identity = history_size, torch.eye(len(gradient), dtype=gradient.dtype)
        self.basis, self.K, self.A, self.gamma = span([gradient]), 0 * self.identity, self.identity, 1.0
        self.last_move = self.last_pair = None
        self.streak = 0

    def direction(self, g):
        H = self.K + self.gamma * self.A
        if self.basis.shape[1] > self.history_size:
            values, vectors = torch.linalg.eigh(self.basis.T @ H @ self.basis)
            unusual = (self.basis @ vectors).T[(values / self.gamma).log().abs().argsort(descending=True)]
            self.basis = span([g, H @ g, self.last_move, *unusual][: max(3, self.history_size // 2)])
            P = self.basis @ self.basis.T
            self.K, self.A, self.last_pair = P @ self.K @ P, P @ self.A @ P + self.identity - P, None
        return -H @ g

    def observe(self, s, t, g_old, g_new, drop):
        self.basis, y = span([*self.basis.T, g_new]), g_new - g_old
        y = y * (1 + (6 * drop + 3 * s @ (g_old + g_new)) / (s @ y)).clamp(0.3, 3)
        if self.last_move is None:
            self.gamma = s @ y / (y @ y)
        else:
            b = -t * (s @ g_old) / (s @ y)
            self.gamma = self.gamma * (b if b > 1 else b.sqrt())
            self.streak = self.streak + 1 if b > 1.2 else 0
            self.K = self.K * b.clamp(0.5, 2) ** (1.25 if self.streak >= 4 else 0.25)
        self.last_move = s
        if self.last_pair:
            s0, y0 = self.last_pair
            cosines = torch.stack([s @ y0, s0 @ y]) / ((s @ y) * (s0 @ y0)).sqrt()
            if cosines.diff().abs() < 0.3 and 0 < cosines.prod() < 0.95:
                s, y = s - (s @ y0) / (s0 @ y0) * s0, y - (s0 @ y) / (s0 @ y0) * y0
        self.last_pair = s, y
        V = self.identity - torch.outer(y, s) / (s @ y)
        self.K, self.A = V.T @ self.K @ V + torch.outer(s, s) / (s @ y), V.T @ self.A @ V


def published_direction(xs, gradients, previous, m):
    """Lines 1 to 10 of the thesis's Algorithm 4, with a true orthonormal basis and a pseudo-inverse."""
    g, D = gradients[-1], span(gradients[-m:])
    beta = g @ (g - gradients[-2]) / (gradients[-2] @ gradients[-2])
    conjugate = -g + beta * previous
    if m == 1:
        return conjugate
    Z = (xs[-1] - torch.stack(xs[-m:-1])) @ D
    G = (g - torch.stack(gradients[-m:-1])) @ D
    inverse = torch.linalg.pinv(G)
    direction = -D @ inverse @ Z @ D.T @ g + conjugate - D @ inverse @ G @ D.T @ conjugate
    return direction if direction @ g < 0 else -g


def box_minimum(space, gradient, free, low, high):
    """The best move of the rounds, the share of it to try, the entries left free, and the rounds made."""
    basis = torch.from_numpy(space.basis.factor) @ torch.stack(space.basis.state()["rows"])
    outside = space.model.unexplored_scale * (torch.eye(len(gradient)) - basis.T @ basis)
    hessian = (basis.T @ torch.from_numpy(space.model.matrix()) @ basis + outside).inverse()
    move, moves = torch.zeros_like(gradient), []

    def value(move):
        return move @ (gradient + hessian @ move / 2)

    def share(move):
        return (-gradient @ move / (move @ hessian @ move)).clamp(0, 1).item()

    for _ in range(4):
        wanted = move * ~free
        wanted[free] = -torch.linalg.solve(hessian[free][:, free], (gradient + hessian @ wanted)[free])
        moves.append(move := wanted.clamp(low, high))
        free = free & (move == wanted)
        if (move - wanted) @ hessian @ (move - wanted) / 2 <= -0.02 * value(move):
            break
    best = min(moves, key=lambda move: value(share(move) * move))
    if not share(best):
        return (-space.model.unexplored_scale * gradient).clamp(low, high), 1, free, len(moves)
    return best, share(best) if share(best) < 0.5 else 1, free, len(moves)
