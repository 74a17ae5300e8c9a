// The one kind of error that the client throws and reports.

/** @import { Fields } from "./types.js" */
/** @typedef {{ code: string, message: string, status: number, details: Fields }} StoredError */

export class FieldSpaceError extends Error {
  /**
   * @param {string} code
   * @param {string} message
   * @param {number} status
   * @param {Fields} details
   */
  constructor(code, message, status = 0, details = {}) {
    super(message);
    this.name = "FieldSpaceError";
    this.code = code;
    this.status = status;
    this.details = details;
  }
}

/** @param {string} message */
export function invalid(message) {
  return new FieldSpaceError("invalid", message);
}

/**
 * Return an error whose message ends with its cause.
 * @param {string} code
 * @param {string} message
 * @param {unknown} cause
 */
export function causedBy(code, message, cause) {
  return Object.assign(new FieldSpaceError(code, `${message}: ${cause}`), { cause });
}

/** @param {unknown} error */
export function asError(error) {
  return error instanceof FieldSpaceError ? error : causedBy("failed", "The client failed", error);
}

/**
 * Return an error as plain data. Of an Error, a store would keep only the message.
 * @param {FieldSpaceError} error
 * @returns {StoredError}
 */
export function toStored({ code, message, status, details }) {
  return { code, message, status, details };
}

/** @param {StoredError} stored */
export function fromStored({ code, message, status, details }) {
  return new FieldSpaceError(code, message, status, details);
}
