// The multistate m-array with constant parameters, summed by lag.
data {
  int T;
  int S;
  matrix[S, S] counts[T - 1];
  vector[S] never[T - 1];  // by the number of intervals left
}
parameters {
  vector<lower=0, upper=1>[S] phi;
  vector<lower=0, upper=1>[S] p;
  simplex[S] psi[S];
}
model {
  matrix[S, S] move;
  matrix[S, S] unseen;
  matrix[S, S] cell;
  vector[S] left = rep_vector(1, S);
  for (a in 1:S) move[a] = phi[a] * psi[a]';
  unseen = diag_post_multiply(move, 1 - p);
  cell = diag_post_multiply(move, p);
  for (lag in 1:(T - 1)) {
    if (lag > 1) cell = unseen * cell;
    left -= cell * rep_vector(1, S);
    target += dot_product(to_vector(counts[lag]), log(to_vector(cell))) + dot_product(never[lag], log(left));
  }
}
