// Three Poisson outcomes with correlated BYM2 fields, for TMB. Each ICAR field is held at zero in one area.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  DATA_MATRIX(log_exposure);
  DATA_SPARSE_MATRIX(R);  // the scaled Laplacian
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(logit_rho);
  PARAMETER_VECTOR(below);  // the correlation's Cholesky factor, before its rows are scaled
  PARAMETER_MATRIX(u);
  PARAMETER_MATRIX(v);

  matrix<Type> root(3, 3), Ru = R * u;
  root << 1, 0, 0, below(0), 1, 0, below(1), below(2), 1;
  Type loss = 0.5 * ((u.array() * Ru.array()).sum() + (v.array() * v.array()).sum());
  for (int k = 0; k < 3; k++) {
    matrix<Type> row = root.row(k).transpose() / sqrt(root.row(k).squaredNorm());
    Type rho = invlogit(logit_rho(k));
    vector<Type> smooth = u * row, rough = v * row, counts = y.col(k), offset = log_exposure.col(k);
    vector<Type> eta = beta(k) + offset + exp(log_sigma(k)) * (sqrt(rho) * smooth + sqrt(1 - rho) * rough);
    loss -= (counts * eta - exp(eta)).sum();
  }
  return loss;
}
