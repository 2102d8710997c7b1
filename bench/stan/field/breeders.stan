// Three states and a code 4 for unknown. Histories are cut at each sighting that reveals the state, and the forward
// filter runs once over each distinct piece. The chance of never being seen again comes from a table.
data {
  int T;
  int P;
  array[P] int start;  // the occasion
  array[P] int from;  // the code there
  array[P] int steps;
  array[P] int ends;  // 1 if the animal is not seen after the piece
  array[P, T] int y;
  vector[P] count;
  vector[3] first_known;
}
parameters {
  vector<lower=0, upper=1>[3] phi;
  array[3] simplex[3] psi;
  vector<lower=0, upper=1>[3] delta;
  simplex[3] initial;
  real p0;
  vector[2] state;
  vector[T - 2] year;
}
model {
  matrix[3, 3] move;
  array[T - 1, 2] matrix[3, 3] hidden;  // unseen, and seen in an unknown state
  array[T - 1] matrix[3, 3] known;
  array[T] vector[3] chi;
  vector[P] like;
  row_vector[3] opening = (initial .* (1 - delta))';
  for (a in 1:3) move[a] = phi[a] * psi[a]';
  chi[T] = ones_vector(3);
  for (back in 1:(T - 1)) {
    int t = T - back;
    vector[3] p = inv_logit(p0 + append_row(0, state) + (t > 1 ? year[t - 1] : 0));
    hidden[t, 1] = diag_post_multiply(move, 1 - p);
    hidden[t, 2] = diag_post_multiply(move, p .* (1 - delta));
    known[t] = diag_post_multiply(move, p .* delta);
    chi[t] = 1 - phi + hidden[t, 1] * chi[t + 1];
  }
  for (k in 1:P) {
    row_vector[3] alpha = from[k] == 4 ? opening : one_hot_row_vector(3, from[k]);
    for (j in 1:(steps[k] - 1 + ends[k])) {
      int t = start[k] + j - 1;
      int event = y[k, j] == 4 ? 2 : 1;
      alpha = j == 1 && from[k] < 4 ? hidden[t, event, from[k]] : alpha * hidden[t, event];
    }
    like[k] = alpha * (ends[k] ? chi[start[k] + steps[k]] : known[start[k] + steps[k] - 1, :, y[k, steps[k]]]);
  }
  target += dot_product(count, log(like)) + dot_product(first_known, log(initial .* delta));
  p0 ~ logistic(0, 1);
  state ~ normal(0, 1.5);
  year ~ normal(0, 1.5);
}
generated quantities {
  vector[19 + T] reported = append_row(
    append_row(append_row(psi[1], psi[2]), append_row(psi[3], phi)),
    append_row(append_row(append_row(delta, initial), p0), append_row(state, year)));
}
