apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [keepers.yaml, aggregators.yaml, coordinators.yaml, forwarders.yaml]
# Name the image that you built from ../Dockerfile.
images: [{name: pawpaw, newName: pawpaw, newTag: dev}]
