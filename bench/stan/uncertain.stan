// Two states and a code for unknown: the forward filter over distinct histories, between first and last encounter.
data {
  int T;
  int H;
  int y[H, T];
  int first[H];
  int last[H];
  vector[H] freq;
}
parameters {
  vector<lower=0, upper=1>[2] phi;
  vector<lower=0, upper=1>[2] p;
  simplex[2] psi[2];
  vector<lower=0, upper=1>[2] delta;
  simplex[2] pi;
}
model {
  real assign[2, 3] = {{delta[1], 0.0, 1 - delta[1]}, {0.0, delta[2], 1 - delta[2]}};
  real onward[4, 2, 2];
  real chi[T, 2];
  vector[H] like;
  for (e in 1:4) for (a in 1:2) for (b in 1:2)
    onward[e, a, b] = phi[a] * psi[a, b] * (e == 1 ? 1 - p[b] : p[b] * assign[b, e - 1]);
  chi[T] = {1.0, 1.0};
  for (back in 1:(T - 1)) for (a in 1:2)
    chi[T - back, a] = 1 - phi[a] + onward[1, a, 1] * chi[T - back + 1, 1] + onward[1, a, 2] * chi[T - back + 1, 2];
  for (h in 1:H) {
    real one = pi[1] * assign[1, y[h, first[h]]];
    real two = pi[2] * assign[2, y[h, first[h]]];
    for (t in (first[h] + 1):last[h]) {
      int e = y[h, t] + 1;
      real later = one * onward[e, 1, 1] + two * onward[e, 2, 1];
      two = one * onward[e, 1, 2] + two * onward[e, 2, 2];
      one = later;
    }
    like[h] = one * chi[last[h], 1] + two * chi[last[h], 2];
  }
  target += dot_product(freq, log(like));
}
