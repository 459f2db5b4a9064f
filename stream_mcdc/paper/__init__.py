"""The published methods: the stages of MGCPL, and the aggregators CAME, FKMAWCW and GUDMM."""
