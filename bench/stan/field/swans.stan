// Two sites and three age classes, with a trap response in adults. Nothing varies with time, so the m-array of each
// age at release is summed by lag.
data {
  int T;
  array[3, T - 1] matrix[2, 2] counts;
  array[3, T - 1] vector[2] never;  // by the number of intervals left
}
parameters {
  array[3] vector<lower=0, upper=1>[2] phi;
  array[3] vector<lower=0, upper=1>[2] away;
  array[3] vector<lower=0, upper=1>[2] p;  // immature, adult seen, adult unseen
}
model {
  array[3] matrix[2, 2] move;
  for (age in 1:3)
    move[age] = diag_pre_multiply(phi[age], [[1 - away[age, 1], away[age, 1]], [away[age, 2], 1 - away[age, 2]]]);
  for (age in 1:3) {
    matrix[2, 2] waiting = identity_matrix(2);
    vector[2] left = ones_vector(2);
    for (lag in 1:(T - 1)) {
      matrix[2, 2] arrived = waiting * move[min(age + lag - 1, 3)];
      matrix[2, 2] cell = diag_post_multiply(arrived, p[lag > 1 ? 3 : min(age, 2)]);
      waiting = arrived - cell;
      left -= cell * ones_vector(2);
      target += sum(counts[age, lag] .* log(cell)) + dot_product(never[age, lag], log(left));
    }
  }
}
generated quantities {
  vector[18] reported;
  for (k in 1:3) {
    reported[(2 * k - 1):(2 * k)] = phi[k];
    reported[(2 * k + 5):(2 * k + 6)] = away[k];
    reported[(2 * k + 11):(2 * k + 12)] = p[k];
  }
}
