"""The field's standard models, with values from closed forms or from SciPy.

`rate` is the invasion rate, noise included. `endemic` is part of the endemic state; an empty
one says that there is none.
"""

from dataclasses import dataclass, field
from math import exp, log, sqrt

import numpy as np
from helpers import model
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import i0, lambertw

import epinoise as en

LIFE = 1 / (70 * 365)


@dataclass
class Case:
    model: en.Model
    r0: float | None = None
    rate: float | None = None
    endemic: dict | None = field(default=None)


def top(*rows):
    return np.linalg.eigvals(np.array(rows, float)).real.max()


def floquet(matrix, period):
    def slope(t, flat):
        return (np.array(matrix(t)) @ flat.reshape(2, 2)).ravel()

    end = solve_ivp(slope, (0, period), np.eye(2).ravel(), "DOP853", rtol=1e-12, atol=1e-30).y[
        :, -1
    ]
    return log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max()) / period


def seasonal_births(t):
    turn = 2 * np.pi / 365
    wave = LIFE * np.cos(turn * t) + turn * np.sin(turn * t)
    return 1 + 0.3 * LIFE * wave / (LIFE**2 + turn**2)


# fmt: off
CASES = {
    "closed SIR": Case(
        model("dR/dt = g*I, dS/dt = -b*S*I/N, dI/dt = b*S*I/N - g*I",
              "I", b=0.3, g=0.1, N=1000, S=900, I=100, R=0),
        3, 0.2, {}),
    "SIR with births": Case(
        model("N = S + I + R, dS/dt = m*N - b*S*I/N - m*S, dI/dt = b*S*I/N - (g + m)*I,"
              "dR/dt = g*I - m*R", "I", b=0.3, g=0.1, m=0.01, S=990, I=10, R=0),
        0.3 / 0.11, 0.19, {"I": 1000 * 0.01 * (0.3 / 0.11 - 1) / 0.3}),
    "SEIRS": Case(
        model("dS/dt = A - b*S*I - m*S + w*R, dE/dt = b*S*I - (k + m)*E,"
              "dI/dt = k*E - (g + m + a)*I, dR/dt = g*I - (m + w)*R",
              "E I", A=2, b=0.004, m=0.01, w=0.03, k=0.25, g=0.2, a=0.05, S=150, E=1, I=1, R=0),
        0.8 * 0.25 / 0.26**2, top([-0.26, 0.8], [0.25, -0.26]), {"S": 0.26**2 / 0.001}),
    "Gray's SIS": Case(
        model("dI = I*((b*N - m - g - b*I)*dt + s*(N - I)*dB)",
              "I", b=0.5, N=100, m=20, g=25, s=0.035, I=1),
        50 / 45, 5 - 3.5**2 / 2, {"I": 10}),
    "SIRS without S": Case(
        model("dI/dt = b*(N - I - R)*I/N - g*I, dR/dt = g*I - w*R",
              "I", b=0.5, N=200, g=0.2, w=0.05, I=20, R=10),
        2.5, 0.3, {"I": 24}),
    "vaccinated, without S": Case(
        model("dI/dt = b*(1 - I - V)*I - g*I, dV/dt = v*(1 - I - V) - w*V",
              "I", b=0.9, g=0.2, v=0.02, w=0.06, I=0.01, V=0),
        0.9 * 0.75 / 0.2, 0.475, {"V": 0.2 / 0.9 / 3}),
    "masks": Case(
        model("dS/dt = A - (1 - u)*b*S*I - m*S, dI/dt = (1 - u)*b*S*I - g*I",
              "I", A=1, m=0.1, g=0.4, b=0.1, u=0.4, S=5, I=1),
        1.5, 0.2, {"I": (1 - 0.4 / 0.6) / 0.4}),
    "awareness": Case(
        model("dS/dt = A - b*(1 - e*M)*S*I - m*S, dI/dt = b*(1 - e*M)*S*I - g*I,"
              "dM/dt = c - q*M", "I", A=1, m=0.1, g=0.4, b=0.1, e=0.5, c=0.2, q=0.5, S=5, I=1, M=0),
        2, 0.4, {"S": 5}),
    "saturated treatment": Case(
        model("F = b*S*(I + e*T), dS/dt = A - F - m*S, dI/dt = F - g*I - r*I/(1 + a*I),"
              "dT/dt = r*I/(1 + a*I) - h*T",
              "I T", A=1, m=0.1, b=0.1, e=0.2, g=0.4, r=0.6, a=1, h=0.4, S=10, I=0.1, T=0),
        1.3, top([0, 0.2], [0.6, -0.4])),
    "limited treatment": Case(
        model("dS/dt = A - m*S - b*S*I, dI/dt = b*S*I - g*I - min(r*I, K)",
              "I", A=10, m=0.1, b=0.01, g=0.2, r=1, K=2, S=100, I=1),
        1 / 1.2, -0.2),
    "Poisson contacts": Case(
        model("dS/dt = A - c*S*(1 - exp(-b*I)) - m*S, dI/dt = c*S*(1 - exp(-b*I)) - g*I",
              "I", A=1, m=0.1, c=2, b=0.05, g=0.4, S=8, I=1),
        2.5, 0.6),
    "crowding": Case(
        model("N = S + I, dS/dt = r*N - b*S*I - d*N*S, dI/dt = b*S*I - (a + d*N)*I",
              "I", r=0.5, d=0.005, b=0.02, a=0.3, S=60, I=1),
        2 / 0.8, 1.2),
    "leaky vaccine": Case(
        model("dS/dt = m - b*S*I - (m + v)*S + w*V, dV/dt = v*S - e*b*V*I - (m + w)*V,"
              "dI/dt = b*(S + e*V)*I - (g + m)*I",
              "I", m=0.02, b=0.9, v=0.06, w=0.02, e=0.25, g=0.18, S=0.9, V=0, I=0.1),
        0.9 * 0.55 / 0.2, 0.295),
    "tracing": Case(
        model("dS/dt = -b*S*(I + e*Q), dI/dt = (1 - q)*b*S*(I + e*Q) - g*I,"
              "dQ/dt = q*b*S*(I + e*Q) - h*Q, dR/dt = g*I + h*Q",
              "I Q", b=0.5, e=0.1, q=0.3, g=0.2, h=0.1, S=0.97, I=0.02, Q=0.01, R=0),
        0.5 * (0.7 / 0.2 + 0.03 / 0.1), top([0.15, 0.035], [0.15, -0.085]), {}),
    "asymptomatic": Case(
        model("dS/dt = -b*S*(I + e*A)/N, dE/dt = b*S*(I + e*A)/N - k*E,"
              "dI/dt = p*k*E - (g + d)*I, dA/dt = (1 - p)*k*E - h*A, dR/dt = g*I + h*A,"
              "dD/dt = d*I", "E I A", b=0.6, e=0.5, N=1000, k=0.2, p=0.6, g=0.18, d=0.02, h=0.25,
              S=940, E=30, I=20, A=10, R=0, D=0),
        0.6 * (0.6 / 0.2 + 0.2 / 0.25),
        top([-0.2, 0.6, 0.3], [0.12, -0.2, 0], [0.08, 0, -0.25]), {}),
    # The next five are the kinds that van den Driessche and Watmough's method is known for.
    "tuberculosis": Case(
        model("N = S + E + I + T, dS/dt = A - d*S - b1*S*I/N,"
              "dE/dt = b1*S*I/N + b2*T*I/N - (d + v + r1)*E + p*r2*I, dI/dt = v*E - (d + r2)*I,"
              "dT/dt = -d*T + r1*E + (1 - p)*r2*I - b2*T*I/N",
              "E I", A=2, d=0.02, b1=3, b2=1, v=0.1, r1=0.2, r2=0.5, p=0.3, S=90, E=5, I=5, T=0),
        0.3 / (0.32 * 0.52 - 0.015), top([-0.32, 3.15], [0.1, -0.52])),
    "two groups": Case(
        model("dS1/dt = m - S1*(b11*I1 + b12*I2) - m*S1, dI1/dt = S1*(b11*I1 + b12*I2) - g1*I1,"
              "dS2/dt = 2*m - S2*(b21*I1 + b22*I2) - m*S2, dI2/dt = S2*(b21*I1 + b22*I2) - g2*I2",
              "I1 I2", m=0.05, b11=0.5, b12=0.1, b21=0.05, b22=0.2, g1=0.25, g2=0.4,
              S1=1, S2=1, I1=0.1, I2=0),
        top([2, 0.25], [0.4, 1]), top([0.25, 0.1], [0.1, 0])),
    "staged progression": Case(
        model("N = S + I1 + I2 + I3, F = S*(b1*I1 + b2*I2 + b3*I3)/N, dS/dt = A - m*S - F,"
              "dI1/dt = F - (v1 + m)*I1, dI2/dt = v1*I1 - (v2 + m)*I2,"
              "dI3/dt = v2*I2 - (v3 + m)*I3",
              "I1 I2 I3", A=1, m=0.02, b1=0.8, b2=0.1, b3=0.3, v1=0.98, v2=0.18, v3=0.48,
              S=45, I1=1, I2=0, I3=0),
        0.8 + 0.098 / 0.2 + 0.3 * 0.98 * 0.18 / 0.1,
        top([-0.2, 0.1, 0.3], [0.98, -0.2, 0], [0, 0.18, -0.5])),
    "superinfection": Case(
        model("dS/dt = m - m*S + g1*I1 + g2*I2 - (b1*I1 + b2*I2)*S,"
              "dI1/dt = b1*I1*S - (m + g1)*I1 + v*I1*I2, dI2/dt = b2*I2*S - (m + g2)*I2 - v*I1*I2",
              "I1 I2", m=0.1, g1=0.4, g2=0.1, b1=0.8, b2=0.6, v=0.5, S=0.8, I1=0.1, I2=0.1),
        3, 0.4),
    "dengue": Case(
        model("dS/dt = m - m*S + g*I - bs*S*V, dI/dt = bs*S*V - (m + g)*I,"
              "dM/dt = c - c*M - bm*M*I, dV/dt = bm*M*I - c*V",
              "I V", m=0.01, g=0.14, c=0.1, bs=0.4, bm=0.3, S=0.9, I=0.1, M=1, V=0),
        sqrt(8), top([-0.15, 0.4], [0.3, -0.1]), {"I": 7 / (8 + 3)}),
    "Ross-Macdonald": Case(
        model("dx/dt = a*y*(1 - p - x) - r*x, dy/dt = c*x*(1 - y) - g*y",
              "x y", a=1.5, p=0.19, r=0.01, c=0.15, g=0.1, x=0.1, y=0.01),
        13.5, top([-0.01, 1.215], [0.15, -0.1]), {"x": 0.81 * (13.5**2 - 1) / (13.5**2 + 1.215)}),
    "closed cholera": Case(
        model("dS/dt = -a*S*B/(K + B), dI/dt = a*S*B/(K + B) - g*I, dR/dt = g*I,"
              "dB/dt = e*I - d*B", "I B", a=0.5, K=1e6, g=0.2, e=10, d=0.33,
              S=9900, I=100, R=0, B=1e4),
        0.5e-2 * 10 / 0.066, top([-0.2, 0.005], [10, -0.33]), {}),
    "within a host": Case(
        model("dT/dt = s - d*T - k*T*V, dY/dt = k*T*V - a*Y, dV/dt = n*a*Y - c*V - k*T*V",
              "Y V", s=10, d=0.01, k=2.4e-5, a=0.25, n=500, c=2.4, T=1000, Y=0, V=1),
        0.024 * 500 / 2.424, top([-0.25, 0.024], [125, -2.424]), {"T": 2.4 / 2.4e-5 / 499}),
    "two patches": Case(
        model("dS1/dt = -b1*S1*I1 + g*I1 + q*(S2 - S1), dI1/dt = b1*S1*I1 - g*I1 + q*(I2 - I1),"
              "dS2/dt = -b2*S2*I2 + g*I2 + q*(S1 - S2), dI2/dt = b2*S2*I2 - g*I2 + q*(I1 - I2)",
              "I1 I2", b1=0.6, b2=0.1, g=0.3, q=0.05, S1=1.3, I1=0.2, S2=0.5, I2=0),
        top(*np.diag([0.6, 0.1]) @ np.linalg.inv([[0.35, -0.05], [-0.05, 0.35]])),
        top([0.25, 0.05], [0.05, -0.25])),
    "fixed infectious period": Case(
        model("dS/dt = m - m*S - b*S*I, dI/dt = b*S*I - b*exp(-m*tau)*S(t - tau)*I(t - tau) - m*I",
              "I", m=0.01, b=0.5, tau=4, S=1, I=0.001),
        50 * (1 - exp(-0.04)), brentq(lambda z: z - 0.5 * (1 - exp(-4 * z)), 0.1, 1) - 0.01),
    "fixed latency": Case(
        model("F = b*S*I, dS/dt = m - m*S - F, dE/dt = F - exp(-m*tau)*F(t - tau) - m*E,"
              "dI/dt = exp(-m*tau)*F(t - tau) - (g + m)*I",
              "E I", m=0.01, b=0.1, g=0.3, tau=2, S=1, E=0, I=0.001),
        0.1 * exp(-0.02) / 0.31, lambertw(0.2 * exp(0.6)).real / 2 - 0.31, {}),
    "fixed immunity": Case(
        model("dS/dt = -b*S*I + g*I(t - tau), dI/dt = b*S*I - g*I, dR/dt = g*I - g*I(t - tau)",
              "I", b=0.5, g=0.2, tau=5, S=0.98, I=0.01, R=0.01),
        0.99 * 2.5, 0.295, {"I": 0.3, "R": 0.3}),
    "seasonal SEIR": Case(
        model("dS/dt = m - m*S - b*(1 + a*cos(2*pi*t/P))*S*I,"
              "dE/dt = b*(1 + a*cos(2*pi*t/P))*S*I - k*E, dI/dt = k*E - g*I",
              "E I", m=0.01, b=0.21, a=0.9, P=30, k=0.2, g=0.2, S=1, E=0, I=0.01),
        None,
        floquet(lambda t: [[-0.2, 0.21 * (1 + 0.9 * np.cos(np.pi * t / 15))], [0.2, -0.2]], 30)),
    "seasonal births": Case(
        model("dS/dt = m*(1 + a*cos(2*pi*t/P)) - m*S - b*S*I,"
              "dE/dt = b*S*I - k*E, dI/dt = k*E - g*I",
              "E I", m=LIFE, a=0.3, P=365, b=0.19, k=0.5, g=0.2, S=1, E=0, I=0.01),
        None, floquet(lambda t: [[-0.5, 0.19 * seasonal_births(t)], [0.5, -0.2]], 365)),
    "seasonal peaks": Case(
        model("dI/dt = b*exp(2*sin(t/P))*I*(1 - I) - g*I", "I", b=0.1, P=9, g=0.2, I=0.01),
        None, 0.1 * i0(2) - 0.2),
    "mean-reverting rate": Case(
        model("dS/dt = A - b*S*I - m*S, dI/dt = b*S*I - g*I, db = k*(c - b)*dt + s*dB",
              "I", A=1, m=0.1, g=0.4, k=0.5, c=0.03, s=0.05, S=10, I=0.1, b=0.03),
        0.75, -0.1, {}),
    "log-normal rate": Case(
        model("dS = (A - c*exp(x)*S*I - m*S)*dt + r*S*dB1, dI/dt = c*exp(x)*S*I - g*I,"
              "dx = -k*x*dt + s*dB2", "I", A=1, m=0.1, g=0.4, c=0.04, k=0.5, s=0.6, r=0.2,
              S=10, I=0.1, x=0),
        1, 0.4 * exp(0.18) - 0.4),
    "heavy-tailed susceptibles": Case(
        model("dS = (m - m*S - b*S*I)*dt + r*S*dB1, dI = (b*S*I - g*I)*dt + s*I*dB2",
              "I", m=LIFE, b=0.3, g=0.2, r=0.05, s=0.1, S=1, I=0.01),
        1.5, 0.095, {"S": 2 / 3}),
    "noisy vaccination": Case(
        model("dS = (m - b*S*I - (m + v)*S)*dt + r*S*dB1, dV = (v*S - c*V*I - m*V)*dt + r*V*dB2,"
              "dI = (b*S*I + c*V*I - g*I)*dt + s*I*dB3",
              "I", m=0.014, b=0.8, v=0.1, c=0.4, g=0.314, r=0.2, s=0.1, S=0.5, V=0.4, I=0.1),
        (0.8 * 0.014 + 0.04) / 0.114 / 0.314, (0.8 * 0.014 + 0.04) / 0.114 - 0.319),
    "growing population": Case(
        model("N = S + I + R, dS = (a*N - b*S*I/N - m*S + w*R)*dt - s*S*I/N*dB,"
              "dI = (b*S*I/N - (g + 2*m)*I)*dt + s*S*I/N*dB, dR/dt = g*I - (m + w)*R",
              "I", a=0.2, b=0.8, m=0.1, w=0.1, g=0.2, s=0.2, S=90, I=5, R=5),
        2, 0.38),
}
# fmt: on
