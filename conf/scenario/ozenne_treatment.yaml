defaults:
  - /setting/ozenne
  - _self_

description: Ozenne and colleagues' design, with a wrong propensity model

design:
  treatment:
    W1**2: [0, 0.693147180559945]
    W2**2: [0, -0.693147180559945]
    W6**2: [0, -0.693147180559945]

models:
  propensity: W2 + W3 + W4 + W5 + W7 + W8 + W9 + W10 + W11
