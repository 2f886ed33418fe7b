# A town's water: the works feed a trunk main, and that feeds three districts.
name: town
unit: m3/h
register: register.csv
# A customer's register counts whole m3, and is read by hand each month.
every_stream: {totaliser: m3, sd: 0.1%, systematic: 1%}
sensors:
  F_works: {sd: 1%, systematic: 0.5%}
  F_D1: {sd: 1%, systematic: 0.5%}
  F_D2: {sd: 1%, systematic: 0.5%}
  F_D3: {sd: 1%, systematic: 0.5%}
nodes:
  D1: {loses: true}
  D2: {loses: true}
  D3: {loses: true}
