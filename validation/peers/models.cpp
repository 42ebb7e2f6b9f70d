// Three models for TMB, written from their equations in the docs. models.R fits them.
#include <TMB.hpp>

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR obj

// Poisson counts about a stationary AR(1) series.
template <class Type>
Type counts(objective_function<Type>* obj) {
  DATA_VECTOR(y);
  DATA_VECTOR_INDICATOR(keep, y);
  PARAMETER(mean);
  PARAMETER(log_sd);
  PARAMETER(atanh_phi);
  PARAMETER_VECTOR(u);
  Type nll = density::SCALE(density::AR1(tanh(atanh_phi)), exp(log_sd))(u);
  vector<Type> rate = exp(mean + u);
  for (int t = 0; t < y.size(); t++) nll -= keep(t) * dpois(y(t), rate(t), true);
  Type total = rate.sum();
  ADREPORT(rate);
  ADREPORT(total);
  return nll;
}

// Biomass dynamics with n = 2, fixed sds and closed-form catchabilities. A missing index is negative.
template <class Type>
Type biomass(objective_function<Type>* obj) {
  DATA_VECTOR(catches);
  DATA_MATRIX(index);
  PARAMETER(log_r);
  PARAMETER(log_k);
  PARAMETER_VECTOR(u);
  Type process = 0.0605, survey = 0.110, expected = 1;
  Type nll = -dnorm(log_r, Type(-1.38), Type(0.51), true);
  for (int t = 0; t < u.size(); t++) {
    nll -= dnorm(u(t), log(expected) - process * process / 2, process, true);
    Type x = exp(u(t));
    expected = x + exp(log_r) * x * (1 - x) - catches(t) / exp(log_k);
  }
  for (int i = 0; i < index.rows(); i++) {
    Type total = 0, seen = 0;
    for (int t = 0; t < u.size(); t++)
      if (index(i, t) > 0) total += log(index(i, t)) - u(t), seen += 1;
    for (int t = 0; t < u.size(); t++)
      if (index(i, t) > 0)
        nll -= dnorm(log(index(i, t)), total / seen + u(t), survey, true) - log(index(i, t));
  }
  return nll;
}

// The food web. The series have no values in the first year.
template <class Type>
Type web(objective_function<Type>* obj) {
  DATA_MATRIX(log_landings);
  DATA_MATRIX(log_cpue);
  DATA_IVECTOR(group);
  DATA_IVECTOR(gear);
  DATA_VECTOR(log_usual);
  DATA_VECTOR(log_previous);
  PARAMETER_VECTOR(a_own);
  PARAMETER_MATRIX(a_loss);
  PARAMETER_MATRIX(a_gain);
  PARAMETER_VECTOR(rho);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_eta);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_MATRIX(u);
  PARAMETER_MATRIX(v);
  Type nll = -dnorm(rho, Type(0), Type(1), true).sum();
  nll -= dnorm(log_eta, Type(-1.760326), Type(1.061352), true).sum();
  nll -= dnorm(log_sigma, Type(-1.760326), Type(1.061352), true).sum();
  for (int i = 0; i < 4; i++) {
    nll -= dnorm(u(i, 0), log_previous(i), Type(1.8), true);
    for (int t = 0; t < u.cols(); t++) {
      Type f = invlogit(v(i, t));
      nll -= log(f * (1 - f)) + dnorm(log_landings(i, t), log(f) + u(i, t), Type(sqrt(0.001)), true);
      if (t + 1 == u.cols()) continue;
      Type next = u(i, t) + a_own(i) * (log_usual(i) + rho(i) - u(i, t)) + log(1 - f);
      for (int j = 0; j < 2; j++)
        next += i < 2 ? -a_loss(i, j) * u(2 + j, t) : a_gain(i - 2, j) * u(j, t);
      nll -= dnorm(u(i, t + 1), next, exp(log_eta(i)), true);
    }
  }
  for (int s = 0; s < group.size(); s++) {
    nll -= dnorm(log_q(s), -log_usual(group(s)), Type(3.42), true);
    for (int t = 1; t < u.cols(); t++)
      nll -= dnorm(log_cpue(s, t), log_q(s) + u(group(s), t), exp(log_sigma(gear(s))), true);
  }
  return nll;
}

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(name);
  return name == "counts" ? counts(this) : name == "biomass" ? biomass(this) : web(this);
}
