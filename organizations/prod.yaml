# yaml-language-server: $schema=../schemas/organizations.schema.json
# Replace this example with the organizations of prod. Each needs a namespace of its own name.
organizations:
  acme-corp:
    plan: pro-pool
