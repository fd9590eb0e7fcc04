# The values under spec.config have no type, so that `yes` and `5000` work as well as text, and a
# CRD's own rules cannot see such values. A policy can.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ include "slotwise.globalName" . }}
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [slotwise.dev]
        apiVersions: [v1]
        resources: [redisclusters]
        operations: [CREATE, UPDATE]
  matchConditions:
    # A resource that is wrong already can still be deleted, paused and scaled.
    - name: config-is-new
      expression: >-
        has(dyn(object.spec).config) &&
        (oldObject == null || dyn(oldObject.spec).?config.orValue({}) != dyn(object.spec).config)
  variables:
    - name: config
      expression: dyn(object.spec).config
    - name: wrongNames
      expression: variables.config.filter(name, !name.matches('^[a-z][-a-z0-9]*$'))
    - name: wrongValues
      expression: >-
        variables.config.filter(name, type(variables.config[name]) in [dyn(list), dyn(map), dyn(null_type)])
  validations:
    - expression: size(variables.wrongNames) == 0
      message: "spec.config: a directive's name has only lower-case letters, digits and dashes"
      messageExpression: >-
        'spec.config.' + string(variables.wrongNames[0]) +
        ": is not a directive's name, which has only lower-case letters, digits and dashes"
    - expression: size(variables.wrongValues) == 0
      messageExpression: >-
        'spec.config.' + string(variables.wrongValues[0]) + ': must be text, a number, or yes or no'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ include "slotwise.globalName" . }}
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
spec:
  policyName: {{ include "slotwise.globalName" . }}
  validationActions: [Deny]
