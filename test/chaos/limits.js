// The fleet-wide limits of a chaos run's types, which the workers declare and the checker holds them to.

export const CONCURRENCY = { type: 'limited', max: 4 };
export const RATE = { type: 'rated', max: 15, per: 150 };
export const GROUP_CONCURRENCY = { type: 'grouped', max: 2 };
export const GROUP_RATE = { type: 'group-rated', max: 5, per: RATE.per };
/** A named limit. */
export const SHARED = { types: ['shared-a', 'shared-b'], concurrency: 3, max: 12, per: RATE.per };
