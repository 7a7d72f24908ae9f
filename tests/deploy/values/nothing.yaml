replicas: 1
redis: {enabled: false}
disruptionBudget: {enabled: false}
settings: {keep_alive: null, limits: null, timeouts: null}
