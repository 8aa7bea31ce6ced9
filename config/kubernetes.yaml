# One node on SQLite. Build and push the image, name it below, and then:
#   kubectl create secret generic fetchyard --from-literal=FETCHYARD_API_KEY=$(openssl rand -hex 24)
#   kubectl apply -f kubernetes.yaml
# For several replicas, add FETCHYARD_DATABASE_URL and FETCHYARD_FILES to the secret.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: fetchyard }
spec:
  serviceName: fetchyard
  replicas: 1
  selector:
    matchLabels: { app: fetchyard }
  template:
    metadata:
      labels: { app: fetchyard }
    spec:
      enableServiceLinks: false
      securityContext:
        { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch }
      containers:
        - name: fetchyard
          image: fetchyard
          envFrom:
            - secretRef: { name: fetchyard }
          ports:
            - { name: http, containerPort: 8080 }
          # A migration runs before the server listens.
          startupProbe: { httpGet: { path: /healthz, port: http }, periodSeconds: 2, failureThreshold: 300 }
          livenessProbe: { httpGet: { path: /healthz, port: http } }
          readinessProbe: { httpGet: { path: /readyz, port: http } }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata: { name: fetchyard }
spec:
  selector: { app: fetchyard }
  ports:
    - { name: http, port: 8080 }
