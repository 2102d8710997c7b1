// Dead recoveries of one cohort of nestlings and one of adults, with the sums over years in closed form.
data {
  int Y;
  vector[Y + 1] young;
  vector[Y + 1] adult;
}
transformed data {
  real old = sum(young[3:Y]) + sum(adult[1:Y]);
  real years = 0;
  for (y in 1:Y) years += max(y - 3, 0) * young[y] + (y - 1) * adult[y];
}
parameters {
  vector<lower=0, upper=1>[3] s;
  vector<lower=0, upper=1>[2] r;
}
model {
  real first = (1 - s[1]) * r[1];
  real second = s[1] * (1 - s[2]) * r[2];
  real grown = s[1] * s[2];
  target += young[1] * log(first) + young[2] * log(second) + sum(young[3:Y]) * log(grown);
  target += old * log((1 - s[3]) * r[2]) + years * log(s[3]);
  target += young[Y + 1] * log1m(first + second + grown * r[2] * (1 - s[3] ^ (Y - 2)));
  target += adult[Y + 1] * log1m(r[2] * (1 - s[3] ^ Y));
}
