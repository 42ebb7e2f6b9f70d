// The models of models.py, for TMB.
#include <TMB.hpp>

template <class Float>
struct Joint {
  typedef Float Scalar;
  Float line, sd;
  double y;
  Float operator()(Float e) {
    Float logit = line + sd * e, zero = 0;
    Float failure = atomic::robust_utils::logspace_add(zero, logit);
    return exp(y * logit - 12. * failure - 0.5 * e * e);
  }
};

template <class Float>
Float marginal(Float y, Float line, Float sd) {
  Joint<Float> joint = {line, sd, asDouble(y)};
  return gauss_kronrod::integrate(joint, -INFINITY, INFINITY, gauss_kronrod::control(100, 1e-7, 0));
}
TMB_BIND_ATOMIC(integral, 011, marginal(x[0], x[1], x[2]))

template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_STRING(name);
  Type nll = 0;
  if (name == "solve") {
    DATA_VECTOR(catches); DATA_MATRIX(y); DATA_VECTOR(weight); DATA_VECTOR(selected);
    PARAMETER(mean); PARAMETER(log_q); PARAMETER_VECTOR(log_sd); PARAMETER_MATRIX(u);
    int years = y.rows(), ages = y.cols();
    vector<Type> sd = exp(log_sd), f(years);
    for (int t = 0; t < years; t++) {
      vector<Type> log_n = u.row(t), biomass = exp(log_n) * weight;
      f(t) = 0.2;
      for (int step = 0; step < 6; step++) {  // Newton's, which is as few as will converge
        vector<Type> z = f(t) * selected + Type(0.2), left = exp(-z), share = f(t) * selected / z;
        vector<Type> slope = selected * (Type(0.2) / (z * z) * (Type(1) - left) + share * left);
        f(t) -= ((share * (Type(1) - left) * biomass).sum() - catches(t)) / (slope * biomass).sum();
      }
      nll -= dnorm(u(t, 0), mean, sd(0), true);
      for (int a = 0; a < ages; a++) nll -= dnorm(y(t, a), u(t, a) + log_q, sd(2), true);
      vector<Type> left = log_n - f(t) * selected - Type(0.2);
      left(ages - 2) = logspace_add(left(ages - 2), left(ages - 1));
      for (int a = 1; a < ages && t + 1 < years; a++) nll -= dnorm(u(t + 1, a), left(a - 1), sd(1), true);
    }
    ADREPORT(f);
    return nll;
  }
  DATA_VECTOR(y);
  if (name == "smoothness") {
    DATA_VECTOR(distances);
    PARAMETER(mean); PARAMETER(log_nu); PARAMETER(log_scale); PARAMETER(log_sd); PARAMETER_VECTOR(u);
    int n = u.size();
    Type nu = exp(log_nu), scale = exp(log_scale), constant = exp((1 - nu) * M_LN2 - lgamma(nu));
    matrix<Type> correlation(n, n);
    correlation.setIdentity();
    for (int i = 0, k = 0; i < n; i++)
      for (int j = i + 1; j < n; j++) {
        Type d = distances(k++) / scale;
        correlation(i, j) = correlation(j, i) = constant * pow(d, nu) * besselK(d, nu);
      }
    nll += SCALE(MVNORM(correlation), exp(log_sd))(u);
    nll -= dpois(y, vector<Type>(exp(mean + u)), true).sum();
  } else if (name == "anisotropic") {
    DATA_SPARSE_MATRIX(c0); DATA_SPARSE_MATRIX(inverse); DATA_SPARSE_MATRIX(project);
    DATA_SPARSE_MATRIX(xx); DATA_SPARSE_MATRIX(xy); DATA_SPARSE_MATRIX(yy); DATA_INTEGER(flag);
    PARAMETER(mean); PARAMETER(log_range); PARAMETER(log_sd); PARAMETER_VECTOR(h); PARAMETER_VECTOR(u);
    Type square = 8 * exp(-2 * log_range), a = exp(h(0));
    Eigen::SparseMatrix<Type> k = square * c0 + a * xx + h(1) * xy + (1 + h(1) * h(1)) / a * yy;
    Eigen::SparseMatrix<Type> q = k * inverse * k;
    nll += GMRF(q, false)(u / (sqrt(4 * M_PI * square) * exp(log_sd)));
    if (flag == 0) return nll;
    nll -= dpois(y, vector<Type>(exp(mean + project * u)), true).sum();
  } else if (name == "margin") {
    PARAMETER(atanh_phi); PARAMETER(log_shape); PARAMETER(log_scale); PARAMETER(log_sd);
    PARAMETER_VECTOR(u);
    nll += AR1(tanh(atanh_phi))(u);
    for (int t = 0; t < u.size(); t++)
      nll -= dnorm(y(t), qgamma(pnorm(u(t)), exp(log_shape), exp(log_scale)), exp(log_sd), true);
  } else if (name == "com_poisson") {
    DATA_VECTOR(x); DATA_IVECTOR(group);
    PARAMETER_VECTOR(beta); PARAMETER(log_nu); PARAMETER(log_sd); PARAMETER_VECTOR(u);
    nll -= dnorm(u, Type(0), exp(log_sd), true).sum();
    for (int i = 0; i < y.size(); i++)
      nll -= dcompois2(y(i), exp(beta(0) + beta(1) * x(i) + u(group(i))), exp(log_nu), true);
  } else {
    DATA_VECTOR(x); DATA_IVECTOR(group);
    PARAMETER_VECTOR(beta); PARAMETER_VECTOR(log_sd); PARAMETER_VECTOR(u);
    nll -= dnorm(u, Type(0), exp(log_sd(0)), true).sum();
    for (int i = 0; i < y.size(); i++) {
      CppAD::vector<Type> given(4);
      given[0] = y(i); given[1] = beta(0) + beta(1) * x(i) + u(group(i));
      given[2] = exp(log_sd(1)); given[3] = 0;
      Type ways = lgamma(Type(13)) - lgamma(y(i) + 1) - lgamma(13 - y(i));
      nll -= log(integral(given)[0]) + ways - 0.5 * log(2 * M_PI);
    }
  }
  return nll;
}
