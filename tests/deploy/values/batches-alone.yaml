replicas: 0
redis: {enabled: false}
batches: {enabled: true}
