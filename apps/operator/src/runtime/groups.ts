/** Keys that each belong to one group, such as accounts to their namespace. */
export class Groups {
  private readonly groups = new Map<string, string>();
  private readonly members = new Map<string, Set<string>>();

  groupOf(key: string): string | undefined {
    return this.groups.get(key);
  }

  membersOf(group: string): string[] {
    return [...(this.members.get(group) ?? [])];
  }

  /** Moves the key to `group`, or with none forgets it. */
  set(key: string, group: string | undefined): void {
    const before = this.groups.get(key);
    if (before === group) return;
    if (before !== undefined) {
      this.groups.delete(key);
      this.members.get(before)?.delete(key);
      if (this.members.get(before)?.size === 0) this.members.delete(before);
    }
    if (group === undefined) return;
    this.groups.set(key, group);
    this.members.set(group, (this.members.get(group) ?? new Set<string>()).add(key));
  }

  clear(): void {
    this.groups.clear();
    this.members.clear();
  }
}
