# Builds and signs the SGX enclave with fixed tools. It needs no SGX hardware, and has not been run.
#
#   docker build -f deploy/sgx/Dockerfile --output out .
ARG EGO=1.9.0

FROM ghcr.io/edgelesssys/ego/build-base:v${EGO} AS build
ARG EGO
# The image has these packages in its cache. An `apt-get update` would change the compiler, and so the measurement.
RUN apt-get install -y --no-install-recommends build-essential ca-certificates wget
# Building needs none of the SGX packages that EGo depends on.
RUN . /etc/os-release \
 && wget -qO /ego.deb "https://github.com/edgelesssys/ego/releases/download/v${EGO}/ego_${EGO}_amd64_ubuntu-${VERSION_ID}.deb" \
 && dpkg -i --force-depends /ego.deb
COPY . /src
RUN /src/deploy/sgx/build /out

FROM scratch
COPY --from=build /out/pawpaw-enclave /out/unsigned.sha256 /
