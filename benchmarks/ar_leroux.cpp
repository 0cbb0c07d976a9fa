// A Poisson model with an AR(1) × Leroux field, for TMB. The first period has the innovation's variance.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);  // period by period
  DATA_VECTOR(log_exposure);
  DATA_MATRIX(X);
  DATA_SPARSE_MATRIX(H);  // the Laplacian
  DATA_VECTOR(eigenvalues);
  PARAMETER_VECTOR(beta);
  PARAMETER(log_sigma);
  PARAMETER(logit_rho);
  PARAMETER(logit_ar);
  PARAMETER_VECTOR(u);

  int n = H.rows(), periods = u.size() / n;
  Type rho = invlogit(logit_rho), ar = 2 * invlogit(logit_ar) - 1, quadratic = 0;
  for (int t = 0; t < periods; t++) {
    vector<Type> shock = u.segment(t * n, n);
    if (t) shock -= ar * u.segment((t - 1) * n, n);
    vector<Type> smoothed = H * shock;
    quadratic += (shock * (rho * smoothed + (1 - rho) * shock)).sum();
  }
  vector<Type> spectrum = rho * eigenvalues + (1 - rho), eta = X * beta + log_exposure + u;
  Type logdet = periods * (log(spectrum).sum() - 2 * n * log_sigma);
  return 0.5 * (quadratic * exp(-2 * log_sigma) - logdet) - (y * eta - exp(eta)).sum();
}
