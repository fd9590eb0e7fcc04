{{- define "slotwise.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "slotwise.selector" -}}
app.kubernetes.io/name: slotwise
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "slotwise.labels" -}}
{{ include "slotwise.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- /* For objects outside any namespace, of which each release has its own. */}}
{{- define "slotwise.globalName" -}}
{{ .Release.Namespace }}.{{ include "slotwise.name" . }}
{{- end }}
