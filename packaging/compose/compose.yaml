# An application behind botbuster, at http://localhost:8080. First load the image that packaging/build makes:
#   docker load -i target/packages/botbuster-*.oci.tar
services:
  botbuster:
    image: localhost/botbuster:latest
    environment:
      BOTBUSTER_TO: http://application:80
      # The dashboard. Its password is the token: docker compose cp botbuster:/var/lib/botbuster/token .
      BOTBUSTER_LISTEN: 0.0.0.0:8377
      # Behind a web server or a CDN, give the addresses that its requests come from.
      #BOTBUSTER_TRUSTED_PROXY: 172.16.0.0/12,cloudflare
    ports:
      - 8080:8080
      - 127.0.0.1:8377:8377
    volumes:
      - state:/var/lib/botbuster
    # The proxy lets its answers finish for up to 25 s.
    stop_grace_period: 30s
    restart: unless-stopped
    depends_on: [application]

  # Put your own here. It has no ports, so it can be reached only through botbuster.
  application:
    image: nginx:stable

volumes:
  state:
