"""A Gaussian regression reduced to functions of its one dependence parameter, which the engines share."""
