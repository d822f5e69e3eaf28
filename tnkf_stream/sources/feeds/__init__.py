"""Live sources from which rows are fetched: Kafka, MQTT, files that grow, and standard input."""
