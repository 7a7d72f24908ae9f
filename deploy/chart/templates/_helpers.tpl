{{/* The gateway's name, which is also its Prometheus job. */}}
{{- define "sortedf.name" -}}
{{- $name := ternary .Release.Name (print .Release.Name "-sortedf") (contains "sortedf" .Release.Name) -}}
{{- /* A StatefulSet's name may have 52 characters, and -batches takes 8. */ -}}
{{- if not (regexMatch "^[a-z][-a-z0-9]{0,43}$" $name) -}}
{{- fail (print "the release's name gives " $name ", which should be a letter and up to 43 letters, digits and dashes") -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "sortedf.redisName" -}}
{{- .Values.redis.name | default (print (include "sortedf.name" .) "-valkey") -}}
{{- end -}}

{{- define "sortedf.engineNamespace" -}}
{{- .Values.engines.namespace | default .Release.Namespace -}}
{{- end -}}

{{/* The settings file: what the chart's other values imply, overridden by `settings`. */}}
{{- define "sortedf.settings" -}}
{{- $values := .Values -}}
{{- $backend := dict "url" $values.engines.url -}}
{{- if $values.engines.podLabels -}}
{{- $host := printf "%s-engines.%s.svc" (include "sortedf.name" .) (include "sortedf.engineNamespace" .) -}}
{{- $_ := set $backend "url" (printf "dns+http://%s:%d" $host (int $values.engines.port)) -}}
{{- end -}}
{{- with $values.engines.models }}{{ $_ := set $backend "models" . }}{{ end -}}
{{- $count := add $values.replicas (ternary 1 0 $values.batches.enabled) -}}
{{- if not $count }}{{ fail "replicas may be 0 only with batches.enabled" }}{{ end -}}
{{- $implied := dict "backends" (list $backend) "replicas" (dict "expected" $count) -}}
{{- if $values.redis.enabled -}}
{{- $_ := set $implied "redis" (printf "redis://%s:6379" (include "sortedf.redisName" .)) -}}
{{- end -}}
{{- if or $values.persistence.enabled $values.batches.enabled -}}
{{- $_ := set $implied "predictor" (dict "state_file" "/data/predictor.jsonl.gz") -}}
{{- if $values.persistence.requestLog }}{{ $_ := set $implied "request_log" "/data/requests.jsonl" }}{{ end -}}
{{- else if $values.persistence.requestLog -}}
{{- fail "persistence.requestLog needs persistence.enabled" -}}
{{- end -}}
{{- if $values.tls.secret -}}
{{- $_ := set $implied "tls" (dict "cert_file" "/etc/tls/tls.crt" "key_file" "/etc/tls/tls.key") -}}
{{- end -}}
{{- range list "host" "port" -}}
{{- if hasKey $values.settings . }}{{ fail (print "settings." . " is the chart's to set; see service") }}{{ end -}}
{{- end -}}
{{- if hasKey $values.settings "batch_dir" -}}
{{- fail "set batches.enabled in place of settings.batch_dir, since only one replica may have it" -}}
{{- end -}}
{{- mustMergeOverwrite $implied (deepCopy $values.settings) | toYaml -}}
{{- end -}}

{{/* A file under files/. Each is a link, which some checkouts turn into a line of text. */}}
{{- define "sortedf.file" -}}
{{- $text := .root.Files.Get (print "files/" .name) -}}
{{- if not (contains "\n" $text) -}}
{{- fail (print "files/" .name " should be a symbolic link; clone with -c core.symlinks=true") -}}
{{- end -}}
{{- $text -}}
{{- end -}}
