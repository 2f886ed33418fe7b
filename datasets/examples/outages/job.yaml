description: The steam network with each meter out of service in turn.
plant: plant.yaml
stages:
  classify: {}
  precision: {}
  reliability: {failure_rate: 0.1}
sweep:
  out_of_service: 1
