"""DFSMC transcribed from Section 3 of Chen et al. (2018), with its Kronecker products and its
U × U covariance. It shares no code with the package. Offsets are in radians."""

import numpy as np


def rearranged(a):
    """Q = Q₁ + Q₂, for which Toeplitz(c) a = Q c."""
    n = len(a)
    q = np.zeros((n, n), complex)
    for row in range(n):
        q[row, : n - row] += a[row:]
        q[row, 1 : row + 1] += a[:row][::-1]
    return q


class Dense:
    def __init__(self, y, spacing, grid, centred=False, response=None):
        self.y, (self.n, self.m), self.u = y, y.shape, len(grid)
        phase = 2j * np.pi * spacing * (np.arange(self.n) - centred * (self.n - 1) / 2)
        known = np.eye(self.n) if response is None else response
        steering = [np.exp(phase * np.sin(angle)) for angle in grid]
        slopes = [phase * np.cos(angle) * a for angle, a in zip(grid, steering, strict=True)]
        self.d = known @ np.hstack([rearranged(a) for a in steering])
        self.xi = known @ np.hstack([rearranged(b) for b in slopes])

    def psi(self, nu):
        return self.d + self.xi @ np.kron(np.diag(nu), np.eye(self.n))

    def times_c(self, blocks, c):
        return blocks @ np.kron(np.eye(self.u), c[:, None])

    def e_step(self, nu, c, alpha, iota):
        t = self.times_c(self.psi(nu), c)
        sigma = np.linalg.inv(alpha * t.conj().T @ t + np.diag(iota))
        return t, alpha * sigma @ (t.conj().T @ self.y), sigma

    def alpha(self, t, mu, sigma, a, b):
        g1 = np.sum((t @ sigma) * t.conj()).real
        g2 = np.sum(np.abs(self.y - t @ mu) ** 2)
        return (self.m * self.n + a - 1) / (self.m * g1 + g2 + b)

    def iota(self, mu, sigma, c, d):
        energy = self.m * sigma.diagonal().real + np.sum(np.abs(mu) ** 2, axis=1)
        return (self.m + c - 1) / (d + energy)

    def coupling(self, nu, mu, sigma, alpha, vartheta):
        psi = self.psi(nu)
        h = np.diag(np.r_[0, vartheta]).astype(complex)
        z = np.zeros(self.n, complex)
        for m in range(self.m):
            p = psi @ np.kron(mu[:, [m]], np.eye(self.n))
            h += alpha * p.conj().T @ p
            z += alpha * p.conj().T @ self.y[:, m]
        blocks = np.split(psi, self.u, axis=1)
        for p in range(self.u):
            for k in range(self.u):
                h += alpha * self.m * blocks[p].conj().T @ blocks[k] * sigma[k, p]
        return self.pinned(h, z)

    @staticmethod
    def pinned(h, z):
        """Solve H c = z with c₀ held at 1."""
        return np.r_[1, np.linalg.solve(h[1:, 1:], z[1:] - h[1:, 0])]

    @staticmethod
    def vartheta(c, e, f):
        return e / (f + np.abs(c[1:]) ** 2)

    def offset_system(self, c, mu, sigma):
        """G and z, for which the new offsets solve G ν = z."""
        slopes, plain = self.times_c(self.xi, c), self.times_c(self.d, c)
        second = self.m * sigma + mu @ mu.conj().T
        g = ((slopes.conj().T @ slopes) * second.T).real
        fitted = np.sum(((self.y - plain @ mu).conj().T @ slopes) * mu.T, axis=0)
        return g, (fitted - self.m * np.sum((slopes.conj().T @ plain) * sigma.T, axis=1)).real


class DenseByProducts(Dense):
    """The same equations as a careful person would code them: no loop, no identity multiplied."""

    def psi(self, nu):
        return self.d + self.xi * np.repeat(nu, self.n)

    def times_c(self, blocks, c):
        return (blocks.reshape(-1, self.n) @ c).reshape(self.n, self.u)

    def coupling(self, nu, mu, sigma, alpha, vartheta):
        blocks = self.psi(nu).reshape(self.n, self.u, self.n).swapaxes(0, 1).reshape(self.u, -1)
        second = self.m * sigma + mu @ mu.conj().T
        adjoint = blocks.reshape(-1, self.n).conj().T
        h = alpha * adjoint @ (second.T @ blocks).reshape(-1, self.n) + np.diag(np.r_[0, vartheta])
        return self.pinned(h, alpha * adjoint @ (mu.conj() @ self.y.T).ravel())
