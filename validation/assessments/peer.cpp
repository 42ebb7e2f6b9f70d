// The models of production.py and ages.py. The observations come as one vector in order of time,
// with `series`, `year` and `age` saying what each is.
#include <TMB.hpp>
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR obj

template <class Type>
Type production(objective_function<Type>* obj) {
  DATA_VECTOR(y); DATA_VECTOR_INDICATOR(keep, y);
  DATA_IVECTOR(series); DATA_IVECTOR(year); DATA_SCALAR(first_sd);
  PARAMETER(log_r); PARAMETER(log_k); PARAMETER(log_q); PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(log_b); PARAMETER_VECTOR(log_f);
  const int steps = 16;
  Type dt = 1.0 / steps, r = exp(log_r), k = exp(log_k);
  vector<Type> sd = exp(log_sd), b = exp(log_b), f = exp(log_f);
  Type nll = -dnorm(log_b(0), log_k, first_sd, true) - dnorm(log_f(0), Type(-2), first_sd, true);
  for (int t = 1; t < b.size(); t++) {
    Type growth = r * (1 - b(t - 1) / k) - f(t - 1) - sd(0) * sd(0) / 2;
    nll -= dnorm(log_b(t), log_b(t - 1) + growth * dt, sd(0) * sqrt(dt), true);
    nll -= dnorm(log_f(t), log_f(t - 1), sd(1) * sqrt(dt), true);
  }
  for (int i = 0; i < y.size(); i++) {
    int first = steps * year(i);
    if (series(i) == 0) {
      Type caught = (b.segment(first, steps) * f.segment(first, steps)).sum() * dt;
      nll -= keep(i) * dnorm(y(i), log(caught), Type(0.05), true);
    } else {
      nll -= keep(i) * dnorm(y(i), log_q + log_b(first), sd(2), true);
    }
  }
  return nll;
}

template <class Type>
Type ages(objective_function<Type>* obj) {
  DATA_VECTOR(y); DATA_VECTOR_INDICATOR(keep, y);
  DATA_IVECTOR(series); DATA_IVECTOR(year); DATA_IVECTOR(age);
  PARAMETER_VECTOR(log_q); PARAMETER_VECTOR(log_sd); PARAMETER(atanh_rho);
  PARAMETER_MATRIX(log_n); PARAMETER_MATRIX(log_f);
  int years = log_n.rows(), oldest = log_n.cols() - 1;
  Type m = 0.2, rho = tanh(atanh_rho), nll = 0;
  vector<Type> sd = exp(log_sd);
  matrix<Type> cov(oldest, oldest), f(years, oldest + 1);
  for (int a = 0; a < oldest; a++)
    for (int b = 0; b < oldest; b++) cov(a, b) = sd(0) * sd(0) * (a == b ? Type(1) : rho);
  for (int t = 0; t < years; t++)
    for (int a = 0; a <= oldest; a++) f(t, a) = exp(log_f(t, a < oldest ? a : oldest - 1));
  density::MVNORM_t<Type> walk(cov);
  nll -= dnorm(vector<Type>(log_f.row(0)), Type(-1), Type(2), true).sum();
  nll -= dnorm(vector<Type>(log_n.row(0)), Type(10), Type(5), true).sum();
  for (int t = 1; t < years; t++) {
    nll += walk(vector<Type>(log_f.row(t) - log_f.row(t - 1)));
    nll -= dnorm(log_n(t, 0), log_n(t - 1, 0), sd(1), true);
    for (int a = 1; a <= oldest; a++) {
      Type left = log_n(t - 1, a - 1) - f(t - 1, a - 1) - m;
      if (a == oldest) left = log(exp(left) + exp(log_n(t - 1, a) - f(t - 1, a) - m));
      nll -= dnorm(log_n(t, a), left, sd(2), true);
    }
  }
  for (int i = 0; i < y.size(); i++) {
    Type own = f(year(i), age(i)), z = own + m, n = log_n(year(i), age(i));
    Type mean = series(i) == 0 ? n + log(own / z * (1 - exp(-z))) : log_q(age(i)) + n - 0.25 * z;
    nll -= keep(i) * dnorm(y(i), mean, sd(3 + series(i)), true);
  }
  return nll;
}

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(name);
  return name == "production" ? production(this) : ages(this);
}
