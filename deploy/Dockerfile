# From the repository's root: docker build -f deploy/Dockerfile -t sortedf:0.1.0 .
FROM python:3.11-slim AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/sortedf && /opt/sortedf/bin/pip install --no-cache-dir ".[otel,redis]"

FROM python:3.11-slim
COPY --from=build /opt/sortedf /opt/sortedf
# A tokenizer given by name is cached under HOME.
ENV PATH=/opt/sortedf/bin:$PATH HOME=/tmp SORTEDF_HOST=0.0.0.0
USER 10001:10001
EXPOSE 9000
CMD ["sortedf", "serve"]
