defaults: [good_overlap, _self_]

description: Poor overlap (ψ = 5)
horizons: [0.827, 1.968, 3.661, 6.744]

design:
  treatment: {intercept: [0, 1.8], X1: [0, 1], X2: [0, 1.5], X3: [0, 1.5], X4: [0, -1], X5: [0, -1.5], X6: [0, -1]}
