// Jolly-Seber with the animal's effect on detection integrated out. On the logit scale the year effects leave the
// integral, so histories pool by first and last encounter and the number of them. Population sizes are not drawn.
data {
  int T;
  int C;
  int Q;
  int centred;
  row_vector[Q] node;
  vector[Q] weight;
  array[C] int first;
  array[C] int last;
  vector[C] encounters;
  vector[C] animals;
  vector[T] seen;
  real survived;
  real augment;
}
parameters {
  real<lower=0, upper=1> phi;
  real<lower=0, upper=1> inclusion;
  simplex[T] b;
  real p0;
  real<lower=0, upper=5> sd_id;
  real<lower=0, upper=5> sd_year;
  vector<multiplier=(centred ? 1 : sd_year)>[T] year;
}
model {
  row_vector[Q] own = p0 + sd_id * node;
  matrix[T, Q] q = inv(1 + exp(year) * exp(own));
  matrix[T, Q] unmarked;
  matrix[T, Q] chi;
  matrix[T + 1, Q] missed;  // the log chance of being missed on every occasion before
  unmarked[1] = rep_row_vector(inclusion * b[1], Q);
  chi[T] = ones_row_vector(Q);
  missed[1] = zeros_row_vector(Q);
  for (t in 1:T) missed[t + 1] = missed[t] + log(q[t]);
  for (t in 2:T) {
    unmarked[t] = inclusion * b[t] + phi * (unmarked[t - 1] .* q[t - 1]);
    chi[T + 1 - t] = (1 - phi) + phi * (q[T + 2 - t] .* chi[T + 2 - t]);
  }
  matrix[T, Q] opening = log(unmarked) - missed[1:T];
  matrix[T, Q] closing = log(chi) + missed[2:];
  target += dot_product(animals, log(exp(opening[first] + closing[last] + encounters * own) * weight));
  target += dot_product(seen, year) + survived * log(phi) + augment * log1m(sum((unmarked .* (1 - q)) * weight));
  p0 ~ logistic(0, 1);
  year ~ normal(0, sd_year);
}
generated quantities {
  vector[2 * T + 5] reported = append_row([phi, inclusion, p0, sd_id, sd_year]', append_row(year, b));
}
