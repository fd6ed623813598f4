defaults:
  - /setting/ozenne
  - _self_

description: Ozenne and colleagues' design, with every working model right
