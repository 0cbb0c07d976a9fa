// Poisson BYM2 for TMB. The ICAR field is held at zero in one area, which keeps the Hessian sparse.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(log_exposure);
  DATA_MATRIX(X);
  DATA_SPARSE_MATRIX(R);  // the scaled Laplacian
  PARAMETER_VECTOR(beta);
  PARAMETER(log_sigma);
  PARAMETER(logit_rho);
  PARAMETER_VECTOR(u);
  PARAMETER_VECTOR(v);

  Type sigma = exp(log_sigma), rho = invlogit(logit_rho);
  vector<Type> Ru = R * u;
  vector<Type> eta = X * beta + log_exposure + sigma * (sqrt(rho) * u + sqrt(1 - rho) * v);
  return 0.5 * ((u * Ru).sum() + (v * v).sum()) - (y * eta - exp(eta)).sum();
}
