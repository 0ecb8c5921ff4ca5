// The three models of fields.py, for TMB. They share a file so that it is compiled once.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(job);
  DATA_VECTOR(y);
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);
  Type cost = 0, mean = theta(0), sd = exp(theta(1));

  if (job == "volatility") {
    Type rho = tanh(theta(2));
    cost -= dnorm(u(0), Type(0), sd / sqrt(1 - rho * rho), true);
    for (int t = 1; t < u.size(); t++) cost -= dnorm(u(t), rho * u(t - 1), sd, true);
    for (int t = 0; t < u.size(); t++) cost -= dnorm(y(t), Type(0), exp((mean + u(t)) / 2), true);
    return cost;
  }

  DATA_VECTOR(x);
  DATA_SPARSE_MATRIX(matrix);
  if (job == "lattice") {
    // TMB::normalize finds the determinant outside the tape, which is far quicker.
    DATA_INTEGER(with_rows);
    Type rho = invlogit(theta(2));
    vector<Type> pulled = matrix * u;
    cost += (rho * (u * pulled).sum() + (1 - rho) * (u * u).sum()) / (2 * sd * sd);
    if (with_rows)
      for (int i = 0; i < y.size(); i++) cost -= dpois(y(i), exp(mean + theta(3) * x(i) + u(i)), true);
    return cost;
  }

  // A pedigree. The matrix is the inverse of the relationship matrix, whose determinant is known.
  DATA_SCALAR(log_determinant);
  DATA_IVECTOR(animal);
  vector<Type> pulled = matrix * u;
  cost += (u * pulled).sum() / (2 * sd * sd) + Type(u.size()) * (theta(1) + log(2 * M_PI) / 2) - log_determinant / 2;
  for (int i = 0; i < y.size(); i++) cost -= dnorm(y(i), mean + theta(3) * x(i) + u(animal(i)), exp(theta(2)), true);
  return cost;
}
