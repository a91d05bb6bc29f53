# One swarm over a Kubernetes Indexed Job. Each pod takes its shard from JOB_COMPLETION_INDEX and RIFFLE_SHARDS.
#
# Set the image to one built from the Containerfile, the URL, and a ReadWriteMany claim for the results. Then:
#
#   START_AT=$(date -d '2 min' +%s) envsubst '$START_AT' <deploy/swarm-job.yaml | kubectl apply -f -
#   riffle report /where/the/claim/is/mounted --out merged
apiVersion: batch/v1
kind: Job
metadata:
  name: riffle-swarm
spec:
  completionMode: Indexed
  completions: 4
  parallelism: 4
  # A shard that is run again would not be in step with the others, and one that fails must not stop them.
  backoffLimitPerIndex: 0
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: play
          image: riffle:latest
          command: [riffle, play]
          args:
            - http://edge.example/title-1/manifest.mpd
            - --players=20000
            - --ramp-up=60s
            - --duration=10m
            - --start-at=$START_AT
            - --out=/results/shard-$(JOB_COMPLETION_INDEX)
          env:
            - name: RIFFLE_SHARDS
              value: "4" # the same as completions
            - name: JOB_COMPLETION_INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          resources:
            requests: { cpu: "1", memory: 1Gi }
          volumeMounts:
            - { name: results, mountPath: /results }
      volumes:
        - name: results
          persistentVolumeClaim: { claimName: riffle-results }
