defaults: [good_overlap, _self_]

description: Moderate overlap (ψ = 3)
horizons: [0.802, 1.917, 3.586, 6.650]

design:
  treatment: {intercept: [0, 1.1], X1: [0, 0.6], X2: [0, 0.9], X3: [0, 0.9], X4: [0, -0.6], X5: [0, -0.9], X6: [0, -0.6]}
